package importer

import (
	"encoding/xml"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/google/uuid"

	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/manage/manifest"
	"github.com/fedgate/fedgate/internal/pathname"
	"github.com/fedgate/fedgate/internal/textfile"
)

const (
	// nfsrefAttribute is written by nfs-utils and fedfs-utils. Only root sees it.
	nfsrefAttribute  = "trusted.junction.nfs"
	ganeshaAttribute = "user.fs_location"
	// maxAttributeBytes is Linux's limit.
	maxAttributeBytes = 64 << 10
)

// Xattr reads the junctions of nfsref, fedfs-utils and NFS-Ganesha in the tree at
// top, which stands for the root. It follows no symbolic link below top.
func Xattr(top string, under pathname.Path) (*Result, error) {
	if _, err := os.ReadDir(top); err != nil {
		return nil, err
	}
	c := newCollector(under)
	buffer := make([]byte, maxAttributeBytes)
	var (
		files     int
		firstFile string
	)
	err := filepath.WalkDir(top+string(filepath.Separator), func(path string, d fs.DirEntry, err error) error {
		switch {
		case err != nil:
			c.leaveOut(manifest.Source{File: path}, "junctions below it may be missing: %v", err)
		case d.IsDir():
			inside, _ := filepath.Rel(top, path) // the walk started there
			if c.readJunction(path, filepath.ToSlash(inside), d, buffer) {
				return fs.SkipDir
			}
		default:
			if files++; files == 1 {
				firstFile = path
			}
		}
		return nil
	})
	if files > 0 {
		c.warn(manifest.Source{File: firstFile}, "files and symbolic links are not imported, and the tree has %d", files)
	}
	return c.finish(), err
}

// readJunction reports whether the directory is a junction, readable or not.
func (c *collector) readJunction(path, inside string, d fs.DirEntry, buffer []byte) bool {
	at := manifest.Source{File: filepath.Clean(path)}
	info, err := d.Info()
	// Servers look for the attribute only on a sticky directory that nobody may search.
	marked := err == nil && info.Mode()&fs.ModeSticky != 0 && info.Mode()&0o111 == 0
	parse := parseJunctionXML
	value, found, err := readAttribute(path, nfsrefAttribute, buffer)
	if !found && err == nil {
		parse = parseGaneshaLocation
		value, found, err = readAttribute(path, ganeshaAttribute, buffer)
	}
	var e manifest.Entry
	switch {
	case !found && marked && (err == nil || errors.Is(err, fs.ErrPermission)):
		err = errors.New("it has a junction's mode but no attribute that can be read; run this as root, on the tree itself or a copy with its attributes")
	case !found && err == nil:
		return false
	case err == nil:
		e, err = parse(value)
	}
	if err != nil {
		c.leaveOut(at, "%v", err)
		return true
	}
	if inside == "." {
		inside = ""
	}
	if e.Source = at; c.add(e, inside, false) && !marked {
		c.warn(at, "it is imported, though without the sticky bit and with search permission its server did not treat it as a junction")
	}
	return true
}

// attributeText decodes a value that a person may have set from a shell or a file.
func attributeText(name string, value []byte) (string, error) {
	text, err := textfile.Decode(name, value)
	if err != nil && len(value) > 0 && value[len(value)-1] == 0 {
		text, err = textfile.Decode(name, value[:len(value)-1]) // a C string
	}
	return strings.TrimSpace(text), err
}

func parseGaneshaLocation(value []byte) (e manifest.Entry, err error) {
	text, err := attributeText(ganeshaAttribute, value)
	if err != nil {
		return e, err
	}
	host, dir, ok := strings.Cut(text, ":/")
	if !ok {
		return e, fmt.Errorf("%s is %.100q, which is not of the form host:/path", ganeshaAttribute, text)
	}
	host, port := splitUniversal(host)
	l, err := newLocation(host, port, "/"+dir)
	e.Locations = []fedfs.Location{l}
	return e, err
}

type junctionXML struct {
	XMLName xml.Name `xml:"junction"`
	Name    *struct {
		UUID uuid.UUID `xml:"fsnuuid,attr"`
		Host string    `xml:"nsdbname,attr"`
		Port uint16    `xml:"nsdbport,attr"`
	} `xml:"fileset>name"`
	Locations []locationXML `xml:"fileset>location"`
}

type locationXML struct {
	Host struct {
		Name string `xml:"name,attr"`
		Port uint16 `xml:"port,attr"`
	} `xml:"host"`
	Path *struct {
		Components []string `xml:"component"`
	} `xml:"path"`
	Currency *int32 `xml:"currency"`
	ValidFor int32  `xml:"validfor"`
	General  struct {
		Writable bool  `xml:"writable,attr"`
		Going    bool  `xml:"going,attr"`
		Split    *bool `xml:"split,attr"`
	} `xml:"genflags"`
	Transport struct {
		RDMA *bool `xml:"rdma,attr"`
	} `xml:"transflags"`
	Class struct {
		Simul    uint8 `xml:"simul,attr"`
		Handle   uint8 `xml:"handle,attr"`
		Fileid   uint8 `xml:"fileid,attr"`
		Writever uint8 `xml:"writever,attr"`
		Change   uint8 `xml:"change,attr"`
		Readdir  uint8 `xml:"readdir,attr"`
	} `xml:"class"`
	Read  priorityXML `xml:"read"`
	Write priorityXML `xml:"write"`
	Flags struct {
		VarSub bool `xml:"varsub,attr"`
	} `xml:"flags"`
}

type priorityXML struct {
	Rank  uint8 `xml:"rank,attr"`
	Order uint8 `xml:"order,attr"`
}

func parseJunctionXML(value []byte) (e manifest.Entry, err error) {
	var j junctionXML
	text, err := attributeText(nfsrefAttribute, value)
	if err == nil {
		err = xml.Unmarshal([]byte(text), &j)
	}
	switch {
	case err != nil:
		return e, fmt.Errorf("%s is not a junction's XML: %w", nfsrefAttribute, err)
	case (j.Name == nil) == (len(j.Locations) == 0):
		return e, fmt.Errorf("%s must hold either a fileset name or locations", nfsrefAttribute)
	case j.Name != nil:
		nsdb, err := fedfs.NewNSDBName(j.Name.Host, j.Name.Port)
		if err == nil && j.Name.UUID == uuid.Nil {
			err = fmt.Errorf("%s has no fsnuuid", nfsrefAttribute)
		}
		return manifest.Entry{UUID: &j.Name.UUID, NSDB: &nsdb}, err
	}
	// nfsref cannot set these, and writes read-only, rank 0 and order 0 for all. Then
	// the locations are taken as junction add takes them, in the order that nfsd sends.
	var writable, ranked bool
	for _, l := range j.Locations {
		writable = writable || l.General.Writable
		ranked = ranked || l.Read != priorityXML{} || l.Write != priorityXML{}
	}
	for _, l := range j.Locations {
		fsl, err := l.fsl()
		if err != nil {
			return e, err
		}
		if writable {
			fsl.Writable = &l.General.Writable
		}
		if ranked {
			fsl.ReadOrder, fsl.WriteOrder = &l.Read.Order, &l.Write.Order
		}
		e.FSLs = append(e.FSLs, fsl)
	}
	fileset, err := e.Build()
	if err != nil {
		return e, err
	}
	return manifest.Entry{Contents: manifest.ContentsOf(fileset)}, nil
}

func (l *locationXML) fsl() (manifest.FSL, error) {
	if l.Path == nil {
		return manifest.FSL{}, errors.New("a location has no path")
	}
	at, err := newLocation(l.Host.Name, l.Host.Port, "/")
	if err == nil {
		at.Path, err = pathname.New(l.Path.Components...)
	}
	return manifest.FSL{
		At: at, ReadRank: l.Read.Rank, WriteRank: l.Write.Rank,
		Going: l.General.Going, Split: l.General.Split, RDMA: l.Transport.RDMA, VarSub: l.Flags.VarSub,
		Currency: l.Currency, ValidFor: l.ValidFor,
		ClassSimul: l.Class.Simul, ClassHandle: l.Class.Handle, ClassFileid: l.Class.Fileid,
		ClassWritever: l.Class.Writever, ClassChange: l.Class.Change, ClassReaddir: l.Class.Readdir,
	}, err
}
