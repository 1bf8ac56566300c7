package manifest

import (
	"bytes"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"slices"

	"github.com/fedgate/fedgate/internal/fedfs"
)

// Contents is what the built-in NSDB holds under an FSN. Whatever it leaves out is
// as `fedgate junction add` would make it.
type Contents struct {
	// Locations is the short form of FSLs.
	Locations []fedfs.Location `toml:"locations,omitempty" json:"locations,omitempty"`
	Spread    bool             `toml:"spread,omitempty" json:"spread,omitempty"`
	TTL       *uint32          `toml:"ttl,omitempty" json:"ttl,omitempty"`
	Notes
	FSLs []FSL `toml:"location,omitempty" json:"fsls,omitempty"`
}

// FSL is a location with the fields of fedfs.Info. Those whose default is not zero
// are pointers.
type FSL struct {
	At fedfs.Location `toml:"at" json:"at"`

	ReadRank   uint8  `toml:"read-rank,omitempty" json:"read_rank,omitempty"`
	ReadOrder  *uint8 `toml:"read-order,omitempty" json:"read_order,omitempty"`
	WriteRank  uint8  `toml:"write-rank,omitempty" json:"write_rank,omitempty"`
	WriteOrder *uint8 `toml:"write-order,omitempty" json:"write_order,omitempty"`

	Writable *bool  `toml:"writable,omitempty" json:"writable,omitempty"`
	Going    bool   `toml:"going,omitempty" json:"going,omitempty"`
	Split    *bool  `toml:"split,omitempty" json:"split,omitempty"`
	RDMA     *bool  `toml:"rdma,omitempty" json:"rdma,omitempty"`
	VarSub   bool   `toml:"var-sub,omitempty" json:"var_sub,omitempty"`
	Currency *int32 `toml:"currency,omitempty" json:"currency,omitempty"`
	ValidFor int32  `toml:"valid-for,omitempty" json:"valid_for,omitempty"`

	ClassSimul    uint8 `toml:"class-simul,omitempty" json:"class_simul,omitempty"`
	ClassHandle   uint8 `toml:"class-handle,omitempty" json:"class_handle,omitempty"`
	ClassFileid   uint8 `toml:"class-fileid,omitempty" json:"class_fileid,omitempty"`
	ClassWritever uint8 `toml:"class-writever,omitempty" json:"class_writever,omitempty"`
	ClassChange   uint8 `toml:"class-change,omitempty" json:"class_change,omitempty"`
	ClassReaddir  uint8 `toml:"class-readdir,omitempty" json:"class_readdir,omitempty"`

	Notes
}

// Notes is fedfs.Notes.
type Notes struct {
	Annotations  []Annotation `toml:"annotations,omitempty,inline" json:"annotations,omitempty"`
	Descriptions []string     `toml:"descriptions,omitempty" json:"descriptions,omitempty"`
}

// Annotation is fedfs.Annotation.
type Annotation struct {
	Key   string `toml:"key" json:"key"`
	Value string `toml:"value" json:"value"`
}

func (c *Contents) isZero() bool {
	return len(c.Locations)+len(c.FSLs)+len(c.Annotations)+len(c.Descriptions) == 0 && !c.Spread && c.TTL == nil
}

// Build returns the fileset that c describes. Its FSLs have new UUIDs.
func (c *Contents) Build() (_ *fedfs.Fileset, err error) {
	locations := slices.Clone(c.Locations)
	for _, fsl := range c.FSLs {
		locations = append(locations, fsl.At)
	}
	switch {
	case len(locations) == 0:
		return nil, errors.New("there are no locations")
	case len(c.Locations) > 0 && len(c.FSLs) > 0:
		return nil, errors.New("give either the list `locations` or a table for each location, not both")
	case slices.ContainsFunc(locations, func(l fedfs.Location) bool { return l.Server.IsZero() }):
		return nil, errors.New(`a location needs the key at = "host:/path"`)
	}
	f := &fedfs.Fileset{TTL: valueOr(c.TTL, fedfs.DefaultTTL)}
	if f.FSLs, err = fedfs.AppendWritable(nil, locations, c.Spread); err != nil {
		return nil, err
	}
	for i, fsl := range c.FSLs {
		if fsl.ValidFor < 0 {
			return nil, fmt.Errorf("valid-for is %d, and cannot be negative", fsl.ValidFor)
		}
		f.FSLs[i].Info = fsl.info(f.FSLs[i].Info)
		if f.FSLs[i].Notes, err = fsl.build(); err != nil {
			return nil, err
		}
	}
	f.Notes, err = c.build()
	return f, err
}

func (l *FSL) info(usual fedfs.Info) fedfs.Info {
	return fedfs.Info{
		ReadRank: l.ReadRank, ReadOrder: valueOr(l.ReadOrder, usual.ReadOrder),
		WriteRank: l.WriteRank, WriteOrder: valueOr(l.WriteOrder, usual.WriteOrder),
		Writable: valueOr(l.Writable, usual.Writable), Split: valueOr(l.Split, usual.Split), RDMA: valueOr(l.RDMA, usual.RDMA),
		Going: l.Going, VarSub: l.VarSub, Currency: valueOr(l.Currency, usual.Currency), ValidFor: l.ValidFor,
		ClassSimul: l.ClassSimul, ClassHandle: l.ClassHandle, ClassFileid: l.ClassFileid,
		ClassWritever: l.ClassWritever, ClassChange: l.ClassChange, ClassReaddir: l.ClassReaddir,
	}
}

// ContentsOf returns the shortest description of f, apart from its FSLs' UUIDs.
func ContentsOf(f *fedfs.Fileset) Contents {
	c := Contents{TTL: unless(f.TTL, fedfs.DefaultTTL), Notes: notesOf(f.Notes)}
	c.Spread = len(f.FSLs) > 1 && !slices.ContainsFunc(f.FSLs, func(l fedfs.FSL) bool { return max(l.ReadOrder, l.WriteOrder) > 0 })
	for i, l := range f.FSLs {
		if l.Info == c.usualInfo(i) && l.Notes == nil {
			c.Locations = append(c.Locations, l.Location)
		}
	}
	if len(c.Locations) == len(f.FSLs) {
		return c
	}
	c.Locations = nil
	for i, l := range f.FSLs {
		usual := c.usualInfo(i)
		c.FSLs = append(c.FSLs, FSL{
			At:       l.Location,
			ReadRank: l.ReadRank, ReadOrder: unless(l.ReadOrder, usual.ReadOrder),
			WriteRank: l.WriteRank, WriteOrder: unless(l.WriteOrder, usual.WriteOrder),
			Writable: unless(l.Writable, usual.Writable), Split: unless(l.Split, usual.Split), RDMA: unless(l.RDMA, usual.RDMA),
			Going: l.Going, VarSub: l.VarSub, Currency: unless(l.Currency, usual.Currency), ValidFor: l.ValidFor,
			ClassSimul: l.ClassSimul, ClassHandle: l.ClassHandle, ClassFileid: l.ClassFileid,
			ClassWritever: l.ClassWritever, ClassChange: l.ClassChange, ClassReaddir: l.ClassReaddir,
			Notes: notesOf(l.Notes),
		})
	}
	return c
}

// usualInfo returns what the short form means for its i-th location.
func (c *Contents) usualInfo(i int) fedfs.Info {
	usual := fedfs.DefaultInfo()
	if usual.Writable = true; !c.Spread {
		usual.ReadOrder, usual.WriteOrder = uint8(i), uint8(i) // there are at most 256
	}
	return usual
}

func valueOr[T any](p *T, usual T) T {
	if p == nil {
		return usual
	}
	return *p
}

func unless[T comparable](value, usual T) *T {
	if value == usual {
		return nil
	}
	return new(value)
}

func (n Notes) build() (*fedfs.Notes, error) {
	edit := fedfs.NotesEdit{Descriptions: n.Descriptions}
	for _, a := range n.Annotations {
		edit.Annotate = append(edit.Annotate, fedfs.Annotation(a))
	}
	return edit.Apply(nil)
}

func notesOf(notes *fedfs.Notes) (n Notes) {
	if notes != nil {
		n.Descriptions = notes.Descriptions
		for _, a := range notes.Annotations {
			n.Annotations = append(n.Annotations, Annotation(a))
		}
	}
	return n
}

const certificateBlock = "CERTIFICATE"

// Params returns the parameters as they are stored.
func (n *NSDB) Params() (fedfs.NSDBParams, error) {
	params := fedfs.NSDBParams{FollowReferrals: n.FollowReferrals, LDAPS: n.LDAPS || n.Name.LDAPS, SystemCA: n.SystemCA}
	for rest := []byte(n.CA); len(bytes.TrimSpace(rest)) > 0; {
		var block *pem.Block
		if block, rest = pem.Decode(rest); block == nil || block.Type != certificateBlock {
			return params, fmt.Errorf("the ca of NSDB %s must hold certificates in PEM form, and nothing else", n.Name)
		}
		params.CA = append(params.CA, block.Bytes...)
	}
	return params, nil
}

// NSDBOf is the reverse of Params.
func NSDBOf(name fedfs.NSDBName, params fedfs.NSDBParams) (NSDB, error) {
	n := NSDB{Name: fedfs.NSDBURL{NSDBName: name}, FollowReferrals: params.FollowReferrals, LDAPS: params.LDAPS, SystemCA: params.SystemCA}
	certificates, err := x509.ParseCertificates(params.CA)
	if err != nil {
		return n, fmt.Errorf("the trust anchors of NSDB %s: %w", name, err)
	}
	for _, c := range certificates {
		n.CA += string(pem.EncodeToMemory(&pem.Block{Type: certificateBlock, Bytes: c.Raw}))
	}
	return n, nil
}
