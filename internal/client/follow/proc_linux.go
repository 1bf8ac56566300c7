package follow

import (
	"bufio"
	"cmp"
	"errors"
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"

	"github.com/fedgate/fedgate/internal/nfs/pathinfo"
)

// maxBlocked limits the threads that wait in the kernel. A silent server holds one for each of
// its file systems.
const maxBlocked = 1000

type linux struct {
	namespace string
	blocked   atomic.Int32
}

func thisMachine() (machine, error) {
	if os.Geteuid() != 0 {
		return nil, errors.New("only root can detach mounts; run `systemctl start fedgate-follow`")
	}
	unmapProgram()
	namespace, err := os.Readlink("/proc/self/ns/mnt")
	return &linux{namespace: namespace}, err
}

// aside runs what may block, unless too much does.
func (l *linux) aside(work func()) bool {
	if l.blocked.Add(1) > maxBlocked {
		l.blocked.Add(-1)
		return false
	}
	go func() {
		defer l.blocked.Add(-1)
		work()
	}()
	return true
}

func procPath(pid int, name string) string { return "/proc/" + strconv.Itoa(pid) + "/" + name }

// names lists a directory of /proc. That of a process which has ended is empty.
func names(dir string) []string {
	file, err := os.Open(dir)
	if err != nil {
		return nil
	}
	defer file.Close()
	all, _ := file.Readdirnames(0)
	return all
}

func otherProcesses() (pids []int) {
	self := os.Getpid()
	for _, name := range names("/proc") {
		if pid, err := strconv.Atoi(name); err == nil && pid != self {
			pids = append(pids, pid)
		}
	}
	return pids
}

func describeProcess(pid int) process {
	name, _ := os.ReadFile(procPath(pid, "comm"))
	root, _ := os.Readlink(procPath(pid, "root"))
	return process{pid, strings.TrimSpace(string(name)), root}
}

func (l *linux) tables(add func(table)) error {
	read := func(namespace string, owner process) error {
		file, err := os.Open(procPath(owner.pid, "mountinfo"))
		if err != nil {
			return err
		}
		defer file.Close()
		mounts, err := mountinfo.GetMountsFromReader(file, nil)
		if err == nil {
			add(table{namespace, namespace == l.namespace, owner, mounts})
		}
		return err
	}
	if err := read(l.namespace, process{os.Getpid(), "fedgate", "/"}); err != nil {
		return err
	}
	// A process that is not in a chroot sees the whole table.
	owners, order := map[string]process{l.namespace: {root: "/"}}, []string(nil)
	for _, pid := range otherProcesses() {
		namespace, err := os.Readlink(procPath(pid, "ns/mnt"))
		if known, ok := owners[namespace]; err != nil || known.root == "/" {
			continue
		} else if p := describeProcess(pid); !ok {
			owners[namespace], order = p, append(order, namespace)
		} else if p.root == "/" {
			owners[namespace] = p
		}
	}
	for _, namespace := range order {
		_ = read(namespace, owners[namespace]) // it may have ended; the next round finds another
	}
	return nil
}

// isAlive looks for the superblock's queue of writes, which goes only after the last of them.
func (*linux) isAlive(dev string) bool {
	_, err := os.Lstat("/sys/class/bdi/" + dev)
	_, noSysfs := os.Lstat("/sys/class/bdi")
	return err == nil || noSysfs != nil
}

func (l *linux) findHolders(mounts map[int]string, done func()) {
	l.aside(func() {
		for _, pid := range otherProcesses() {
			for _, id := range slices.Compact(slices.Sorted(slices.Values(mountsHeldBy(pid)))) {
				if holders, sought := mounts[id]; sought && len(holders) < pathinfo.MaxHolders {
					mounts[id] = strings.TrimPrefix(holders+" "+describeProcess(pid).String(), " ")
				}
			}
		}
		done()
	})
}

// mountsHeldBy returns the mounts of a process's directories, open files and mapped files.
func mountsHeldBy(pid int) (ids []int) {
	for _, fd := range names(procPath(pid, "fdinfo")) {
		ids = append(ids, mountOfFile(procPath(pid, "fdinfo/"+fd)))
	}
	for _, link := range append(mappedFiles(pid), "cwd", "root") {
		// Unlike a stat, this asks no server.
		if fd, err := unix.Open(procPath(pid, link), unix.O_PATH|unix.O_CLOEXEC, 0); err == nil {
			ids = append(ids, mountOf(fd))
			_ = unix.Close(fd)
		}
	}
	return ids
}

// mappedFiles returns a link for each mapped file that may be on NFS, whose major number is 0.
func mappedFiles(pid int) (links []string) {
	file, err := os.Open(procPath(pid, "maps"))
	if err != nil {
		return nil
	}
	defer file.Close()
	var last string
	for lines := bufio.NewScanner(file); lines.Scan(); {
		// The range, permissions, offset, device, inode and path.
		if f := strings.Fields(lines.Text()); len(f) > 5 && strings.HasPrefix(f[3], "00:") && f[4] != "0" && f[3]+f[4] != last {
			from, to, _ := strings.Cut(f[0], "-")
			links = append(links, fmt.Sprintf("map_files/%s-%s", cmp.Or(strings.TrimLeft(from, "0"), "0"), strings.TrimLeft(to, "0")))
			last = f[3] + f[4]
		}
	}
	return links
}

func mountOf(fd int) int { return mountOfFile("/proc/self/fdinfo/" + strconv.Itoa(fd)) }

// mountOfFile returns the mount's ID from an fdinfo file, or -1.
func mountOfFile(fdinfo string) int {
	file, err := os.Open(fdinfo)
	if err != nil {
		return -1
	}
	defer file.Close()
	var start [128]byte
	n, _ := file.Read(start[:])
	id, err := strconv.Atoi(field(string(start[:n]), "\n", "mnt_id:\t"))
	if err != nil {
		return -1
	}
	return id
}
