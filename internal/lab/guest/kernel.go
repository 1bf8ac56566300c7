//go:build linux

package guest

import (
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

// findKernel returns the usual kernel, unless that is not of the series. Any will do for "".
func findKernel(series string) (kernel, error) {
	k, err := cachedKernel(os.Getenv(seriesVariable))
	if err != nil || series == "" || strings.HasPrefix(k.release, series+".") {
		return k, err
	}
	return cachedKernel(series)
}

// cachedKernel returns a kernel from the user's cache, fetching it first if need be.
// The package is unpacked, never installed.
func cachedKernel(series string) (kernel, error) {
	if strings.Trim(series, "0123456789.") != "" {
		return kernel{}, fmt.Errorf("%s must be a series such as 6.12, not %q", seriesVariable, series)
	}
	root, err := lab.Cached("linux-"+cmp.Or(series, "default"), func(dir string) error { return fetchKernel(series, dir) })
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
	if err := lab.Extract(root, name); err != nil {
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
	for _, dir := range []string{"sound", "drivers/gpu", "drivers/media", "drivers/net/ethernet", "drivers/net/wireless", "drivers/scsi"} {
		if err := os.RemoveAll(filepath.Join(k.modules(), k.release, "kernel", dir)); err != nil {
			return err
		}
	}
	_, err = lab.OutputIn(root, "depmod", "--basedir", root, k.release)
	return err
}

// kernelPackage asks the local package lists for the name of the kernel to use.
func kernelPackage(series string) (string, error) {
	args := []string{"depends", "linux-image-amd64"}
	if series != "" {
		args = []string{"pkgnames", "linux-image-" + series + "."}
	}
	listing, err := lab.OutputIn("", "apt-cache", args...)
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
	listing, err := lab.OutputIn("", "modprobe", "--dirname", k.root, "--set-version", k.release, "--config", os.DevNull,
		"--show-depends", "--all", "virtio_pci", "virtio_console", "9pnet_virtio", "9p", "overlay")
	var files []string
	for line := range strings.Lines(listing) {
		if file, ok := strings.CutPrefix(strings.TrimSpace(line), "insmod "); ok && !slices.Contains(files, file) {
			files = append(files, file)
		}
	}
	return files, err
}
