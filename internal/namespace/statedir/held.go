package statedir

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"strings"
	"syscall"
	"time"

	"github.com/google/uuid"

	"github.com/fedgate/fedgate/internal/namespace/store/backup"
)

// This file keeps a gateway from starting empty where it once had a namespace.

// unknownNamespace stands for one whose id could not be read.
var unknownNamespace = uuid.Max

// held returns the namespace that the directory has served, if any.
func (d *Dir) held() (id uuid.UUID, ok bool) {
	text, err := os.ReadFile(d.File(heldFile))
	if errors.Is(err, os.ErrNotExist) {
		return unknownNamespace, d.showsUse()
	} else if id, err = uuid.ParseBytes(bytes.TrimSpace(text)); err != nil {
		return unknownNamespace, true
	}
	return id, id != uuid.Nil
}

// hold records the namespace that is served, or with the nil UUID, that a new one is wanted.
func (d *Dir) hold(id uuid.UUID) error {
	if was, _ := d.held(); was == id && isPresent(d.File(heldFile)) {
		return nil
	}
	return backup.WriteFile(d.File(heldFile), func(f *os.File) error {
		_, err := fmt.Fprintln(f, id)
		return err
	})
}

// showsUse stands in for a heldFile, which the first release did not write. It looks for a backup,
// a store that was moved aside, an audit log that was rotated, or a change in the audit log.
func (d *Dir) showsUse() bool {
	if len(d.ownBackups()) > 0 {
		return true
	}
	entries, _ := os.ReadDir(d.Path)
	for _, e := range entries {
		for _, name := range []string{storeFile, copyFile, AuditFile} {
			if rest, ok := strings.CutPrefix(e.Name(), name); ok && rest != "" && !strings.HasPrefix(rest, ".ne") { // .new and .next are a crash's
				return true
			}
		}
	}
	log, err := os.OpenFile(d.File(AuditFile), os.O_RDONLY|syscall.O_NONBLOCK, 0)
	if err != nil {
		return false
	}
	defer func() { _ = log.Close() }()
	start := make([]byte, 1<<20)
	n, _ := log.ReadAt(start, 0) // fails for a pipe
	return bytes.Contains(start[:n], []byte(`"result":"ok"`))
}

func (d *Dir) refuseEmpty() error {
	lack := "has no store now; put " + storeFile + " back if it was only moved, or if the gateway belongs to a group, give --etcd"
	if len(d.cfg.Group.Members) > 0 {
		lack = fmt.Sprintf("neither it nor etcd, under %q, has it now; check the settings etcd and etcd-prefix\n"+
			"if another gateway still has it, run `fedgate group push` there, and start this one again", d.cfg.Group.Prefix)
	}
	return fmt.Errorf("not starting with an empty namespace, which would break every mount: %s has held one, and %s\n%s\nto begin with an empty namespace after all, run %s",
		d.Path, lack, d.howToRestore(), d.command("reset"))
}

func (d *Dir) howToRestore() string {
	newest, _, found := d.LatestBackup()
	if !found {
		return fmt.Sprintf("to restore a backup, run %s, and start the gateway", d.command("restore", "FILE"))
	}
	return fmt.Sprintf("to restore the gateway's own backup of %s, run %s, or name a later one; then start the gateway",
		newest.Time.Format(time.RFC3339), d.command("restore", newest.File))
}
