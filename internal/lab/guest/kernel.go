//go:build linux

package guest

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/fedgate/fedgate/internal/lab"
)

// seriesVariable chooses a kernel series, such as 6.12, in place of Debian's default.
const seriesVariable = "FEDGATE_KERNEL"

// kernel is an unpacked Debian kernel package.
type kernel struct {
	root    string
	release string
}

func (k kernel) image() string { return filepath.Join(k.root, "boot", "vmlinuz-"+k.release) }

func (k kernel) modules() string { return filepath.Join(k.root, "lib", "modules") }

// findKernel returns a kernel from the user's cache, fetching it first if need be.
// The package is unpacked, never installed.
func findKernel() (kernel, error) {
	cache, err := os.UserCacheDir()
	if err != nil {
		return kernel{}, err
	}
	series := os.Getenv(seriesVariable)
	if strings.Trim(series, "0123456789.") != "" {
		return kernel{}, fmt.Errorf("%s must be a series such as 6.12, not %q", seriesVariable, series)
	}
	root := filepath.Join(cache, "fedgate", "linux-"+cmp.Or(series, "default"))
	err = lab.Locked(root+".lock", func() error {
		if _, err := os.Stat(root); err == nil {
			return nil
		}
		// Under another name until complete, so that an interrupted fetch is never used.
		partial := root + ".partial"
		defer os.RemoveAll(partial)
		if err := fetchKernel(series, partial); err != nil {
			return err
		}
		return os.Rename(partial, root)
	})
	if err != nil {
		return kernel{}, err
	}
	return openKernel(root)
}

func openKernel(root string) (kernel, error) {
	images, _ := filepath.Glob(filepath.Join(root, "boot", "vmlinuz-*"))
	if len(images) != 1 {
		return kernel{}, fmt.Errorf("%s does not hold one kernel; remove it", root)
	}
	return kernel{root, strings.TrimPrefix(filepath.Base(images[0]), "vmlinuz-")}, nil
}

func fetchKernel(series, root string) error {
	name, err := kernelPackage(series)
	if err != nil {
		return err
	}
	if err := errors.Join(os.RemoveAll(root), os.MkdirAll(root, 0o755)); err != nil {
		return err
	}
	if _, err := output(root, "apt-get", "-q", "download", name); err != nil {
		return fmt.Errorf("%w\nthe package lists may be old: run apt-get update", err)
	}
	debs, _ := filepath.Glob(filepath.Join(root, "*.deb"))
	if len(debs) != 1 {
		return fmt.Errorf("apt-get download %s left %d packages", name, len(debs))
	}
	if _, err := output(root, "dpkg-deb", "--extract", debs[0], "."); err != nil {
		return err
	}
	// Newer packages keep their modules under /usr.
	if err := os.Symlink("usr/lib", filepath.Join(root, "lib")); err != nil && !errors.Is(err, os.ErrExist) {
		return err
	}
	k, err := openKernel(root)
	if err != nil {
		return err
	}
	// Drivers for hardware that the guest lacks are most of the package.
	unused := []string{debs[0]}
	for _, dir := range []string{"sound", "drivers/gpu", "drivers/media", "drivers/net/ethernet", "drivers/net/wireless", "drivers/scsi"} {
		unused = append(unused, filepath.Join(k.modules(), k.release, "kernel", dir))
	}
	for _, path := range unused {
		if err := os.RemoveAll(path); err != nil {
			return err
		}
	}
	_, err = output(root, "depmod", "--basedir", root, k.release)
	return err
}

// kernelPackage asks the local package lists for the name of the kernel to use.
func kernelPackage(series string) (string, error) {
	args := []string{"depends", "linux-image-amd64"}
	if series != "" {
		args = []string{"pkgnames", "linux-image-" + series + "."}
	}
	listing, err := output("", "apt-cache", args...)
	name := newestKernel(listing)
	if name == "" {
		return "", errors.Join(fmt.Errorf("apt-cache %s names no kernel: run apt-get update, on Debian", strings.Join(args, " ")), err)
	}
	return name, nil
}

// newestKernel picks the latest signed, general-purpose kernel package in a listing.
func newestKernel(listing string) string {
	names := regexp.MustCompile(`(?m)linux-image-[0-9][0-9.+deb-]*-amd64$`).FindAllString(listing, -1)
	if len(names) == 0 {
		return ""
	}
	version := func(name string) (numbers []int) {
		for field := range strings.FieldsFuncSeq(name, func(r rune) bool { return r < '0' || r > '9' }) {
			n, _ := strconv.Atoi(field)
			numbers = append(numbers, n)
		}
		return numbers
	}
	return slices.MaxFunc(names, func(a, b string) int { return slices.Compare(version(a), version(b)) })
}

// bootModules returns the files of the modules that the guest needs before it can
// see the host's files, in the order of loading.
func (k kernel) bootModules() ([]string, error) {
	listing, err := output("", "modprobe", "--dirname", k.root, "--set-version", k.release, "--config", os.DevNull,
		"--show-depends", "--all", "virtio_pci", "virtio_console", "9pnet_virtio", "9p", "overlay")
	var files []string
	for line := range strings.Lines(listing) {
		if file, ok := strings.CutPrefix(strings.TrimSpace(line), "insmod "); ok && !slices.Contains(files, file) {
			files = append(files, file)
		}
	}
	return files, err
}

// output runs a program in dir, where there is no test to fail.
func output(dir, program string, args ...string) (string, error) {
	var stderr bytes.Buffer
	cmd := lab.Command(program, args...)
	cmd.Dir, cmd.Stderr = dir, &stderr
	cmd.Env = append(cmd.Environ(), "CGO_ENABLED=0")
	out, err := cmd.Output()
	if err != nil {
		return "", fmt.Errorf("%v: %w\n%s%s", cmd, err, out, &stderr)
	}
	return string(out), nil
}
