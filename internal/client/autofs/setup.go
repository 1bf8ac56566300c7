package autofs

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/fedgate/fedgate/internal/client/lookup"
	"github.com/fedgate/fedgate/internal/client/mounter"
	"github.com/fedgate/fedgate/internal/client/statefile"
	"github.com/fedgate/fedgate/internal/failure"
	"github.com/fedgate/fedgate/internal/mountopt"
	"github.com/fedgate/fedgate/internal/nfs/pathinfo"
)

const (
	setupFile  = "/etc/fedgate/client.json"
	masterDir  = "/etc/auto.master.d"
	masterFile = masterDir + "/fedgate-client.autofs"
	directMap  = mapDir + "/direct"
)

// Setup is one "fedgate client add".
type Setup struct {
	Dir     string        `json:"dir"`
	Source  lookup.Source `json:"source"`
	Options mountopt.List `json:"options"`
	// Direct says that the source is a junction, which is mounted on Dir itself.
	Direct bool `json:"direct"`
}

// Setups returns the machine's, by directory.
func Setups() ([]Setup, error) {
	setups, err := statefile.Load[[]Setup](setupFile)
	if errors.Is(err, os.ErrNotExist) {
		return []Setup{}, nil
	}
	return setups, err
}

func within(dir, top string) bool { return strings.HasPrefix(dir+"/", top+"/") }

func setupOf(dir string) (Setup, error) {
	setups, err := Setups()
	if err != nil {
		return Setup{}, err
	}
	if i := slices.IndexFunc(setups, func(s Setup) bool { return within(dir, s.Dir) }); i >= 0 {
		return setups[i], nil
	}
	return Setup{}, fmt.Errorf("%s is in no directory of `fedgate client add`", dir)
}

// RealPath returns dir as the mount table would have it. It need not exist, and no
// mount on it is touched, whose server may be silent.
func RealPath(dir string) (string, error) {
	dir, err := filepath.Abs(dir)
	if err != nil || dir == "/" || isMountPoint(dir) {
		return dir, err
	}
	parent, err := RealPath(filepath.Dir(dir))
	dir = filepath.Join(parent, filepath.Base(dir))
	if _, notLink := os.Readlink(dir); err != nil || notLink != nil {
		return dir, err
	}
	return filepath.EvalSymlinks(dir)
}

// masterWord matches the directories that the master map's parser reads as they are.
var masterWord = regexp.MustCompile(`^(/[\w.+@=~[:^ascii:]][\w.+@=~[:^ascii:]-]*)+$`)

// Add sets a directory up, or changes its set-up, and has a running automount take it on.
func Add(ctx context.Context, s Setup, warn func(error)) error {
	if !masterWord.MatchString(s.Dir) {
		return fmt.Errorf("automount cannot mount on %q; choose a directory named with letters, digits and . _ - + @ = ~", s.Dir)
	}
	if err := checkMachine(); err != nil {
		return err
	}
	result, err := mounter.Job{Request: lookup.Request{Source: s.Source, Options: s.Options}, Warn: warn}.Ask(ctx)
	if err != nil {
		return err
	} else if result.Kind == pathinfo.Missing {
		return fmt.Errorf("%s %w", s.Source, lookup.ErrMissing)
	}
	s.Direct = result.Kind == pathinfo.Junction
	if setups, err := Setups(); err != nil {
		return err
	} else if _, err := s.placeIn(setups); err != nil { // before makeWay looks into another set-up
		return err
	}
	if err := makeWay(ctx, s.Dir, warn); err != nil {
		return errors.Join(err, release())
	}
	err = change(func(setups []Setup) ([]Setup, error) {
		switch i, err := s.placeIn(setups); {
		case err != nil:
			return nil, err
		case i < 0:
			setups = append(setups, s)
		default:
			if old := setups[i].Options; old != s.Options {
				warn(fmt.Errorf("the options of %s were %s, and are now %s; what is mounted keeps the old ones until it is mounted again",
					s.Dir, cmp.Or(old.String(), "none"), cmp.Or(s.Options.String(), "none")))
			}
			setups[i] = s
		}
		if err := linkHelper(); err != nil || s.Direct {
			return setups, err
		}
		return setups, readMap(s.Dir).listing(result.Answer).write(s.Dir)
	})
	if err = errors.Join(err, release()); err != nil {
		return err
	}
	switch err = reload(ctx, s.Active); {
	case errors.Is(err, errNotRunning):
		warn(err)
		return nil
	case errors.Is(err, context.DeadlineExceeded):
		return fmt.Errorf("%s is set up, but automount has not taken it on; `journalctl -u autofs` may say why", s.Dir)
	}
	return err
}

// placeIn returns the index of the set-up that s changes, or -1 if it is a new one.
func (s Setup) placeIn(setups []Setup) (int, error) {
	i := slices.IndexFunc(setups, func(other Setup) bool { return within(s.Dir, other.Dir) || within(other.Dir, s.Dir) })
	if i >= 0 && (setups[i].Dir != s.Dir || setups[i].Source.Path != s.Source.Path || setups[i].Direct != s.Direct) {
		return i, failure.Newf(failure.Exists, "%s is set up for %s; first run `fedgate client rm %s`", setups[i].Dir, setups[i].Source, setups[i].Dir)
	}
	return i, nil
}

// Remove undoes Add, and leaves a running automount running.
func Remove(ctx context.Context, dir string) error {
	var held bool
	err := change(func(setups []Setup) ([]Setup, error) {
		i := slices.IndexFunc(setups, func(s Setup) bool { return s.Dir == dir })
		if i < 0 {
			return nil, failure.Newf(failure.NotFound, "%s is not set up; `fedgate client status` lists what is", dir)
		}
		if held = len(setups) == 1 && setups[i].Active(); held {
			return []Setup{}, hold()
		}
		return slices.Delete(setups, i, i+1), nil
	})
	if err != nil {
		return err
	}
	gone := func() bool { return !Setup{Dir: dir}.Active() }
	switch err = reload(ctx, func() bool { return gone() && (!held || isMountPoint(holdDir)) }); {
	case errors.Is(err, errNotRunning) || errors.Is(err, context.DeadlineExceeded) && gone():
		err = nil
	case errors.Is(err, context.DeadlineExceeded):
		err = fmt.Errorf("%s is no longer set up, but is in use; once it is not, run `systemctl reload autofs`", dir)
	}
	return errors.Join(err, release(), statefile.Locked(func() error { return tidy(dir) }))
}

// change edits the list of set-ups, and writes what automount makes of it.
func change(edit func([]Setup) ([]Setup, error)) error {
	if os.Geteuid() != 0 {
		return errNotRoot
	}
	return statefile.Locked(func() error {
		setups, err := Setups()
		if err == nil {
			setups, err = edit(setups)
		}
		if err != nil {
			return err
		}
		slices.SortFunc(setups, func(a, b Setup) int { return strings.Compare(a.Dir, b.Dir) })
		master, direct := banner, banner
		for _, s := range setups {
			if s.Direct {
				direct += s.Dir + byHelper + "\n"
			} else {
				master += s.Dir + " file:" + mapFile(s.Dir) + " browse --negative-timeout=1\n"
			}
		}
		if direct != banner {
			master += "/- file:" + directMap + " --negative-timeout=1\n"
		}
		if err := errors.Join(statefile.Save(setupFile, setups), statefile.Write(directMap, []byte(direct))); err != nil {
			return err
		}
		return statefile.Write(masterFile, []byte(master))
	})
}

// tidy removes the maps of a set-up that is gone, and with the last set-up the rest.
// The helper's link and the answers stay, since fstab may need them.
func tidy(dir string) error {
	setups, err := Setups()
	if err != nil {
		return err
	} else if len(setups) == 0 {
		return errors.Join(os.RemoveAll(masterFile), os.RemoveAll(setupFile), os.RemoveAll(mapDir))
	}
	return removeMaps(dir)
}

func removeMaps(dir string) (err error) {
	for name, isSubmount := range readMap(dir) {
		if isSubmount {
			err = errors.Join(err, removeMaps(filepath.Join(dir, name)))
		}
	}
	return errors.Join(err, os.RemoveAll(mapFile(dir)), os.RemoveAll(markFile(dir)))
}
