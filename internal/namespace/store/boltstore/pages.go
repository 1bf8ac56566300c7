package boltstore

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/fnv"
	"io"
	"os"
	"syscall"

	"github.com/fedgate/fedgate/internal/namespace/store"
)

// The layout of a bbolt file, version 2. Numbers are in the machine's byte order.
const (
	headerSize  = 16 // of a page: id (8), kind (2), count (2), further pages (4)
	elementSize = 16 // branch: offset, key size, child (8); leaf: flags, offset, key size, value size
	bucketSize  = 16 // root page (8), sequence (8); a root of 0 means that the page follows inline
	metaSize    = 64 // with its checksum last

	branchPage   = 0x01
	leafPage     = 0x02
	freeListPage = 0x10
	bucketFlag   = 0x01
	longFreeList = 0xffff // as a count: the real one comes first in the list

	boltMagic   = 0xed0cdaed
	boltVersion = 2
	minPageSize = 512
	maxDepth    = 64
)

func uint16At(b []byte, at int) uint64 { return uint64(binary.NativeEndian.Uint16(b[at:])) }
func uint32At(b []byte, at int) uint64 { return uint64(binary.NativeEndian.Uint32(b[at:])) }
func uint64At(b []byte, at int) uint64 { return binary.NativeEndian.Uint64(b[at:]) }

func damage(format string, args ...any) error {
	return fmt.Errorf("%w: %s", store.ErrDamaged, fmt.Sprintf(format, args...))
}

// checkFile checks the structure of a file before bbolt sees it. bbolt trusts its
// pages: a wrong free list has it write over records, a wrong branch hides records
// from look-ups, and a loop takes all memory. Its own Check crashes on such files,
// in a goroutine where that cannot be recovered.
func checkFile(path string) error {
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	defer func() { _ = file.Close() }()
	if err := syscall.Flock(int(file.Fd()), syscall.LOCK_SH|syscall.LOCK_NB); errors.Is(err, syscall.EWOULDBLOCK) {
		return store.ErrLocked
	} else if err != nil {
		return err
	}
	// Closing would leave the lock with any child process that is just being started.
	defer func() { _ = syscall.Flock(int(file.Fd()), syscall.LOCK_UN) }()
	// Read in order first: after a reboot, the walk would wait for the disk at each page.
	size, err := preload(file)
	if err != nil {
		return err
	}
	return checkPages(file, uint64(size))
}

func checkPages(file io.ReaderAt, size uint64) error {
	if size == 0 { // bbolt would start a new database in it
		return damage("the file is empty")
	}
	m, err := newestMeta(file)
	if err != nil {
		return err
	}
	if m.pages > size/m.pageSize {
		return damage("the file was cut short: it has %d of its %d pages", size/m.pageSize, m.pages)
	}
	c := pageChecker{file: file, pageSize: m.pageSize, taken: make([]bool, m.pages)}
	if _, _, err := c.tree(m.root, 0); err != nil {
		return err
	}
	return c.freeList(m.freeList)
}

// meta is what a commit writes last, to pages 0 and 1 in turn.
type meta struct{ pageSize, root, freeList, pages, commit uint64 }

// newestMeta insists on both meta pages. If one is bad, bbolt silently uses the
// other, which may undo an acknowledged change. A crash does not leave one so,
// since a meta lies within one sector.
func newestMeta(file io.ReaderAt) (meta, error) {
	first, err := readMeta(file, 0, 0)
	if err != nil {
		return meta{}, err
	}
	second, err := readMeta(file, 1, first.pageSize)
	if second.commit > first.commit {
		return second, err
	}
	return first, err
}

func readMeta(file io.ReaderAt, id, pageSize uint64) (meta, error) {
	b := make([]byte, metaSize)
	if _, err := file.ReadAt(b, int64(id*pageSize+headerSize)); errors.Is(err, io.EOF) {
		return meta{}, damage("the file was cut short: it has no meta page %d", id)
	} else if err != nil {
		return meta{}, err
	}
	sum := fnv.New64a()
	_, _ = sum.Write(b[:metaSize-8])
	m := meta{pageSize: uint32At(b, 8), root: uint64At(b, 16), freeList: uint64At(b, 32), pages: uint64At(b, 40), commit: uint64At(b, 48)}
	if uint32At(b, 0) != boltMagic || uint32At(b, 4) != boltVersion || uint64At(b, metaSize-8) != sum.Sum64() || m.pageSize < minPageSize {
		return meta{}, damage("meta page %d is not valid, so at least the last change may be lost", id)
	}
	return m, nil
}

// pageChecker makes sure that no page has two uses.
type pageChecker struct {
	file     io.ReaderAt
	pageSize uint64
	taken    []bool
	buffers  [maxDepth][]byte // one for each level of the walk
	// visit, if it is set, gets each key and value. An error from it ends the walk.
	visit func(key, value []byte) error
}

func (c *pageChecker) take(id uint64) error {
	switch {
	case id < 2 || id >= uint64(len(c.taken)):
		return damage("it refers to page %d, which is no data page", id)
	case c.taken[id]:
		return damage("page %d has two uses", id)
	}
	c.taken[id] = true
	return nil
}

// read takes a page and those that continue it. The result lasts until the next
// read at that depth.
func (c *pageChecker) read(id uint64, depth int) ([]byte, error) {
	if depth >= maxDepth {
		return nil, damage("page %d lies too deep", id)
	}
	page := c.buffers[depth][:0]
	for n := uint64(0); n == 0 || n <= uint32At(page, 12); n++ {
		if err := c.take(id + n); err != nil {
			return nil, err
		}
		page = append(page, make([]byte, c.pageSize)...)
		if _, err := c.file.ReadAt(page[n*c.pageSize:], int64((id+n)*c.pageSize)); err != nil {
			return nil, err
		}
		if uint64At(page, 0) != id {
			return nil, damage("page %d has a wrong header", id)
		}
	}
	c.buffers[depth] = page
	return page, nil
}

// tree checks a page and all below it, and returns their first and last keys.
func (c *pageChecker) tree(id uint64, depth int) (first, last []byte, err error) {
	page, err := c.read(id, depth)
	if err != nil {
		return nil, nil, err
	}
	return c.node(id, page, depth)
}

func (c *pageChecker) node(id uint64, page []byte, depth int) (first, last []byte, err error) {
	kind, count := uint16At(page, 8), int(uint16At(page, 10))
	if kind != leafPage && (kind != branchPage || count == 0) || headerSize+count*elementSize > len(page) {
		return nil, nil, damage("page %d has a wrong header", id)
	}
	for i := range count {
		element := page[headerSize+i*elementSize:]
		key, value, ok := splitElement(element, kind)
		if !ok || bytes.Compare(last, key) >= 0 {
			return nil, nil, damage("entry %d of page %d is out of place", i, id)
		}
		if last = key; i == 0 {
			first = key
		}
		switch {
		case kind == branchPage:
			var below []byte
			if below, last, err = c.tree(uint64At(element, 8), depth+1); err == nil && !bytes.Equal(below, key) {
				err = damage("entry %d of page %d does not match the page it leads to", i, id)
			}
			last = bytes.Clone(last) // the next child takes its buffer
		case uint32At(element, 0)&bucketFlag != 0:
			err = c.bucket(id, value, depth+1)
		case c.visit != nil:
			err = c.visit(key, value)
		}
		if err != nil {
			return nil, nil, err
		}
	}
	return first, last, nil
}

// splitElement is given a page from one of its elements on.
func splitElement(element []byte, kind uint64) (key, value []byte, ok bool) {
	start, keySize, valueSize := uint32At(element, 0), uint32At(element, 4), uint64(0)
	if kind == leafPage {
		start, keySize, valueSize = uint32At(element, 4), uint32At(element, 8), uint32At(element, 12)
	}
	if start < elementSize || start+keySize+valueSize > uint64(len(element)) {
		return nil, nil, false
	}
	return element[start:][:keySize], element[start+keySize:][:valueSize], true
}

func (c *pageChecker) bucket(id uint64, value []byte, depth int) (err error) {
	switch {
	case len(value) == bucketSize:
		_, _, err = c.tree(uint64At(value, 0), depth)
	case len(value) >= bucketSize+headerSize && uint64At(value, 0) == 0 && uint16At(value, bucketSize+8) == leafPage && depth < maxDepth:
		_, _, err = c.node(id, value[bucketSize:], depth)
	default:
		err = damage("page %d holds a bad bucket", id)
	}
	return err
}

func (c *pageChecker) freeList(id uint64) error {
	page, err := c.read(id, 0)
	if err != nil {
		return fmt.Errorf("%w (in the free list)", err)
	}
	count, ids := uint16At(page, 10), page[headerSize:]
	if count == longFreeList {
		count, ids = uint64At(ids, 0), ids[8:]
	}
	if uint16At(page, 8) != freeListPage || count > uint64(len(ids)/8) {
		return damage("page %d has a wrong header (in the free list)", id)
	}
	for i := range int(count) {
		if err := c.take(uint64At(ids, 8*i)); err != nil {
			return fmt.Errorf("%w (in the free list)", err)
		}
	}
	return nil
}
