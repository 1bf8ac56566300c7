package main

import (
	"encoding/json"
	"fmt"
	"strings"

	"github.com/spf13/pflag"

	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/resolver"
)

// fslFlags is a flag for each field of an FSL. Only those that are given count.
type fslFlags struct {
	info  *pflag.FlagSet
	notes *notesFlags
}

func newFSLFlags(set *pflag.FlagSet) *fslFlags {
	// Each flag is named after the JSON key of its field in fedfs.Info.
	info := pflag.NewFlagSet("", pflag.ContinueOnError)
	info.Uint8("read-rank", 0, "rank for reading, 0 to 255; a lower rank is always preferred")
	info.Uint8("read-order", 0, "order for reading within a rank, 0 to 255")
	info.Uint8("write-rank", 0, "rank for writing, 0 to 255")
	info.Uint8("write-order", 0, "order for writing within a rank, 0 to 255")
	info.Bool("writable", false, "the copy can be written; --writable=false for a read-only one")
	info.Bool("going", false, "the copy is about to go away, so it is listed last")
	info.Bool("split", false, "the copy may consist of several file systems")
	info.Bool("rdma", false, "the server may be reachable over RDMA")
	info.Bool("var-sub", false, "the path holds variables for the client to substitute")
	info.Int32("currency", 0, "`seconds` by which the copy may lag; negative if unknown")
	info.Int32("valid-for", 0, "`seconds` after which clients should ask again; 0 for never")
	for _, class := range []string{"simul", "handle", "fileid", "writever", "change", "readdir"} {
		info.Uint8("class-"+class, 0, class+" class of RFC 5661 11.10.1; 0 matches nothing")
	}
	set.AddFlagSet(info)
	return &fslFlags{info, newNotesFlags(set)}
}

func (f *fslFlags) edit() (edit fedfs.FSLEdit, err error) {
	edit.Info = map[string]json.RawMessage{}
	f.info.VisitAll(func(flag *pflag.Flag) {
		if flag.Changed {
			edit.Info[strings.ReplaceAll(flag.Name, "-", "_")] = json.RawMessage(flag.Value.String())
		}
	})
	edit.NotesEdit, err = f.notes.edit()
	return edit, err
}

// notesFlags is the flags for the annotations and descriptions of an FSN or an FSL.
type notesFlags struct {
	annotations, removals, descriptions []string
}

func newNotesFlags(set *pflag.FlagSet) *notesFlags {
	f := &notesFlags{}
	set.StringArrayVar(&f.annotations, "annotation", nil, "set an annotation, as `KEY=VALUE`; may be repeated")
	set.StringArrayVar(&f.removals, "remove-annotation", nil, "remove the annotation with this `KEY`; may be repeated")
	set.StringArrayVar(&f.descriptions, "description", nil, "replace the descriptions with this `text`; may be repeated")
	return f
}

func (f *notesFlags) edit() (fedfs.NotesEdit, error) {
	edit := fedfs.NotesEdit{Unannotate: f.removals, Descriptions: f.descriptions}
	for _, text := range f.annotations {
		annotation, err := fedfs.ParseAnnotation(text) // the quoted form of RFC 7532 4.2.1.6
		if err != nil {
			var ok bool
			if annotation.Key, annotation.Value, ok = strings.Cut(text, "="); !ok {
				return edit, usagef("annotation %q is not of the form KEY=VALUE", text)
			}
		}
		edit.Annotate = append(edit.Annotate, annotation)
	}
	return edit, nil
}

func printFileset(t *table, f *fedfs.Fileset) {
	t.row("ttl:", fmt.Sprintf("%d s", f.TTL))
	printNotes(t, "", f.Notes)
	for _, fsl := range f.FSLs {
		printFSL(t, fsl)
	}
}

func printFSL(t *table, fsl fedfs.FSL) {
	t.row("location:", fsl.Location)
	t.row("  fsl:", fsl.UUID)
	t.row("  flags:", infoFlags(fsl.Info))
	t.row("  write:", fmt.Sprintf("rank %d, order %d", fsl.WriteRank, fsl.WriteOrder))
	t.row("  read:", fmt.Sprintf("rank %d, order %d", fsl.ReadRank, fsl.ReadOrder))
	if fsl.Currency >= 0 {
		t.row("  currency:", fmt.Sprintf("%d s", fsl.Currency))
	}
	if fsl.ValidFor != 0 {
		t.row("  valid for:", fmt.Sprintf("%d s", fsl.ValidFor))
	}
	if max(fsl.ClassSimul, fsl.ClassHandle, fsl.ClassFileid, fsl.ClassWritever, fsl.ClassChange, fsl.ClassReaddir) > 0 {
		t.row("  classes:", fmt.Sprintf("simul %d, handle %d, fileid %d, writever %d, change %d, readdir %d",
			fsl.ClassSimul, fsl.ClassHandle, fsl.ClassFileid, fsl.ClassWritever, fsl.ClassChange, fsl.ClassReaddir))
	}
	printNotes(t, "  ", fsl.Notes)
}

func printSkipped(t *table, skipped []resolver.Skip) {
	for _, s := range skipped {
		t.row("skipped:", s.DN)
		t.row("  because:", s.Cause)
	}
}

func infoFlags(info fedfs.Info) string {
	words := []string{"read-only"}
	if info.Writable {
		words[0] = "writable"
	}
	for _, flag := range []struct {
		set  bool
		word string
	}{{info.Going, "going"}, {info.Split, "split"}, {info.RDMA, "rdma"}, {info.VarSub, "var-sub"}} {
		if flag.set {
			words = append(words, flag.word)
		}
	}
	return strings.Join(words, ", ")
}

func printNotes(t *table, indent string, notes *fedfs.Notes) {
	if notes == nil {
		return
	}
	for _, annotation := range notes.Annotations {
		t.row(indent+"annotation:", annotation)
	}
	for _, description := range notes.Descriptions {
		t.row(indent+"description:", description)
	}
}
