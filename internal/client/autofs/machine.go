package autofs

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"syscall"
	"time"

	"github.com/moby/sys/mountinfo"

	"github.com/fedgate/fedgate/internal/client/mounter"
	"github.com/fedgate/fedgate/internal/client/statefile"
)

// HelperName is the name under which mount(8) runs the fedgate program.
const HelperName = "mount.fedgate"

// reloadTimeout is how long automount may take to act on its master map.
const reloadTimeout = 20 * time.Second

var (
	errNotRoot    = errors.New("only root can change what this machine mounts")
	errNotRunning = errors.New("autofs is not running; start it with `systemctl start autofs`")
)

func checkMachine() error {
	if os.Geteuid() != 0 {
		return errNotRoot
	}
	if _, err := exec.LookPath(mounter.NFSHelper); err != nil {
		return fmt.Errorf("%s is missing; install nfs-common", mounter.NFSHelper)
	}
	if _, err := exec.LookPath("/usr/sbin/automount"); err != nil {
		return errors.New("/usr/sbin/automount is missing; install autofs")
	}
	return nil
}

func mountsOn(dir string) []*mountinfo.Info {
	mounts, _ := mountinfo.GetMounts(func(m *mountinfo.Info) (skip, stop bool) { return m.Mountpoint != dir, false })
	return mounts
}

func mountsIn(dir string) int {
	mounts, _ := mountinfo.GetMounts(mountinfo.PrefixFilter(dir))
	return len(mounts)
}

func isMountPoint(dir string) bool { return len(mountsOn(dir)) > 0 }

var includesMasterDir = regexp.MustCompile(`(?m)^\s*\+dir:` + regexp.QuoteMeta(masterDir))

// makeWay makes sure that no other map has dir, since automount would ignore ours in silence.
// One that was just taken out of the master map goes with a reload.
func makeWay(ctx context.Context, dir string, warn func(error)) error {
	if master, err := os.ReadFile("/etc/auto.master"); err == nil && !includesMasterDir.Match(master) {
		warn(fmt.Errorf("automount will not see this until its master map has the line +dir:%s", masterDir))
	}
	free := func() bool {
		return !slices.ContainsFunc(mountsOn(dir), func(m *mountinfo.Info) bool { return m.FSType == "autofs" && !isOurs(m) })
	}
	if !free() {
		if err := hold(); err != nil {
			return err
		}
		// It unmounts the old entries one by one, so the wait goes on while they get fewer.
		for left := mountsIn(dir); reload(ctx, free) != nil; left = mountsIn(dir) {
			if mountsIn(dir) >= left {
				return fmt.Errorf("another map has %s; take it out of the master map or fstab, and stop what uses it", dir)
			}
		}
	}
	if mounts := mountsOn(dir); len(mounts) == 0 {
		if entries, _ := os.ReadDir(dir); len(entries) > 0 {
			warn(fmt.Errorf("the mount will hide what is in %s now", dir))
		}
	} else if !slices.ContainsFunc(mounts, isOurs) {
		warn(fmt.Errorf("%s has %q mounted, which this does not replace; take it out of fstab if it is there", dir, mounts[0].Source))
	}
	return nil
}

const (
	holdFile = masterDir + "/fedgate-hold.autofs"
	holdDir  = "/run/fedgate-hold"
	holdMap  = holdDir + ".map"
)

// hold gives automount an empty mount point until the first reload after release, since it exits when a reload takes its last.
func hold() error {
	if err := statefile.Write(holdMap, []byte(banner)); err != nil {
		return err
	}
	return statefile.Write(holdFile, []byte(banner+holdDir+" file:"+holdMap+"\n"))
}

func release() error { return errors.Join(os.RemoveAll(holdFile), os.RemoveAll(holdMap)) }

func isOurs(m *mountinfo.Info) bool { return m.FSType == "autofs" && filepath.Dir(m.Source) == mapDir }

// linkHelper makes the link that the packages have, for a program that came without one.
func linkHelper() error {
	const link = "/sbin/" + HelperName
	if _, err := os.Stat(link); err == nil {
		return nil
	}
	program, err := os.Executable()
	if err != nil {
		return err
	}
	_ = os.Remove(link) // one that leads nowhere
	return os.Symlink(program, link)
}

// daemons returns the automount processes of this mount namespace: not a container's.
func daemons() (pids []int) {
	ours, _ := os.Readlink("/proc/self/ns/mnt")
	processes, _ := os.ReadDir("/proc")
	for _, p := range processes {
		pid, err := strconv.Atoi(p.Name())
		name, _ := os.ReadFile("/proc/" + p.Name() + "/comm")
		if err != nil || string(name) != "automount\n" {
			continue
		}
		// Its children have its name until they run a program, but lead no group.
		group, _ := syscall.Getpgid(pid)
		if theirs, _ := os.Readlink("/proc/" + p.Name() + "/ns/mnt"); theirs == ours && group == pid && runsAsRoot(p) {
			pids = append(pids, pid)
		}
	}
	return pids
}

func runsAsRoot(process os.DirEntry) bool {
	info, err := process.Info()
	return err == nil && info.Sys().(*syscall.Stat_t).Uid == 0
}

// Active reports whether automount has taken the set-up on.
func (s Setup) Active() bool { return slices.ContainsFunc(mountsOn(s.Dir), isOurs) }

// reload has automount read its master map, and waits until that is done.
func reload(ctx context.Context, done func() bool) error {
	ctx, cancel := context.WithTimeout(ctx, reloadTimeout)
	defer cancel()
	for round := 0; ; round++ {
		if round%40 == 0 { // it drops a signal that comes during a reload
			pids := daemons()
			if len(pids) == 0 {
				return errNotRunning
			}
			for _, pid := range pids {
				if err := syscall.Kill(pid, syscall.SIGHUP); err != nil {
					return fmt.Errorf("reloading automount: %w", err)
				}
			}
		}
		select {
		case <-time.After(50 * time.Millisecond):
		case <-ctx.Done():
			return ctx.Err()
		}
		if done() {
			return nil
		}
	}
}
