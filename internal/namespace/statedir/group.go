package statedir

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/google/uuid"
	"go.uber.org/zap"

	"github.com/fedgate/fedgate/internal/namespace"
	"github.com/fedgate/fedgate/internal/namespace/store"
	"github.com/fedgate/fedgate/internal/namespace/store/backup"
	"github.com/fedgate/fedgate/internal/namespace/store/boltstore"
	"github.com/fedgate/fedgate/internal/namespace/store/etcdstore"
)

// Standing says, without waiting, how the gateway stands to etcd. A single gateway has ok false.
func (d *Dir) Standing() (standing etcdstore.Standing, ok bool) {
	if d.Group == nil {
		return standing, false
	}
	return d.Group.Standing(), true
}

// Meaning tells an etcdstore what its records mean.
func Meaning(cfg etcdstore.Config) etcdstore.Config {
	cfg.Format, cfg.Head = namespace.FormatVersion, namespace.HeadKey
	cfg.Glance = func(records store.Records) (etcdstore.Identity, error) {
		s, err := namespace.Glance(records)
		if s.ID == uuid.Nil {
			return etcdstore.Identity{Unused: true}, err
		}
		return etcdstore.Identity{ID: s.ID.String(), Unused: s.Unused}, err
	}
	cfg.Covers = namespace.Covers
	return cfg
}

func (d *Dir) joinGroup(ctx context.Context) error {
	cfg := Meaning(d.cfg.Group)
	moving := isPresent(d.File(storeFile))
	cfg.Copy, cfg.MustCatchUp = d.File(copyFile), cfg.MustCatchUp || moving
	heldID, held := d.held()
	st, err := etcdstore.Open(ctx, cfg)
	if err != nil {
		return err
	}
	d.store, d.Group = st, st
	// A local copy gives way only if it was never used.
	bereft := held && !st.HadCopy && !moving
	d.Namespace, err = namespace.Open(ctx, namespace.Config{Store: st, MustExist: bereft})
	switch {
	case err != nil:
	case moving:
		err = d.moveIntoEtcd(ctx)
	case bereft && d.Namespace.Summary().Unused && d.Namespace.ID() != heldID:
		err = namespace.ErrEmpty
	case d.Namespace.Summary().Unused:
		err = st.Undisputed(ctx)
	}
	if errors.Is(err, store.ErrDisputed) && !moving {
		err = fmt.Errorf("not starting with an empty namespace: %w", err)
	}
	if err != nil && !st.HadCopy {
		_ = os.Remove(cfg.Copy) // a start that failed must not tie the directory to this group
	}
	return err
}

// moveIntoEtcd restores the store that this gateway had when it was alone, unless
// that would lose something, and then sets its file aside.
func (d *Dir) moveIntoEtcd(ctx context.Context) error {
	path := d.File(storeFile)
	single, err := boltstore.Open(path)
	if err != nil {
		return err
	}
	moved := false
	err = single.Snapshot(ctx, func(records store.Records) error {
		image, err := namespace.Check(records)
		if err != nil {
			return fmt.Errorf("%s: %w", path, err)
		}
		shared := d.Namespace.Summary()
		if image.Unused || shared.Lineage.Covers(image.Lineage) {
			return nil
		}
		continues := image.ID == shared.ID && image.Lineage.Covers(shared.Lineage)
		if !continues && image.Fits(shared) != nil {
			return fmt.Errorf("%s was not moved into etcd: it has %v, etcd has %v, and neither can be proved to continue the other\n"+
				"if the settings etcd and etcd-prefix are right, run %s to keep this one in a backup, and start the gateway again; "+
				"`fedgate restore --dry-run` with that backup then shows what the group lacks",
				path, image.Summary, shared, d.command("group", "pull"))
		}
		moved = true
		_, err = d.Restore(ctx, image, namespace.Author{Who: "the gateway", Via: "start", What: "move into etcd"}, continues)
		return err
	})
	if err = errors.Join(err, single.Close()); err != nil {
		return err
	}
	aside := path + ".before-etcd." + time.Now().UTC().Format("20060102T150405Z")
	for isPresent(aside) {
		aside += "+"
	}
	if err := os.Rename(path, aside); err != nil {
		return err
	}
	if moved {
		d.log.Info("moved the namespace into etcd", zap.Stringer("namespace", d.Namespace.ID()), zap.String("old store", aside))
	} else {
		d.log.Warn("set the gateway's own store aside: it was never used, or etcd has a later state of it", zap.String("old store", aside))
	}
	return nil
}

// survey is what etcd held in one version.
type survey struct {
	namespace.Summary
	version etcdstore.Version
}

// Theirs returns what etcd holds, for a gateway that has diverged, and its version for Pull. The ID is
// nil if that is nothing.
func (d *Dir) Theirs(ctx context.Context) (_ namespace.Summary, _ etcdstore.Version, err error) {
	s := &survey{}
	err = d.Group.Theirs(ctx, func(version etcdstore.Version, records store.Records) (err error) {
		if last := d.theirs.Load(); last != nil && last.version == version { // so that a monitor does not read it all each time
			s = last
			return nil
		}
		if s.Summary, err = namespace.Survey(records); err == nil {
			s.version = version
			d.theirs.Store(s)
		}
		return err
	})
	return s.Summary, s.version, err
}

// ReadTheirs returns the whole namespace that etcd holds.
func (d *Dir) ReadTheirs(ctx context.Context) (ns *namespace.Namespace, err error) {
	err = d.Group.Theirs(ctx, func(_ etcdstore.Version, records store.Records) (err error) {
		ns, err = namespace.Read(records)
		return err
	})
	return ns, err
}

// Push gives the group the namespace that this gateway has.
func (d *Dir) Push(ctx context.Context, by namespace.Author) (*namespace.Part, error) {
	var content bytes.Buffer
	err := d.Namespace.Save(ctx, func(records store.Records) error {
		content.Reset()
		return backup.Write(&content, records)
	})
	if err != nil {
		return nil, err
	}
	image, err := namespace.Check(backup.ReadAt(bytes.NewReader(content.Bytes())))
	if err != nil {
		return nil, err
	}
	return d.Restore(ctx, image, by, true)
}

// Pull keeps the gateway's namespace in a file, and takes the one that Theirs found.
func (d *Dir) Pull(ctx context.Context, theirs etcdstore.Version) (kept string, err error) {
	err = d.Namespace.Save(ctx, func(records store.Records) (err error) {
		kept, err = d.keep("before-pull", records, namespace.Summary{})
		return err
	})
	if err != nil {
		return "", err
	}
	return kept, d.Group.Yield(ctx, theirs)
}
