package fedfs_test

import (
	"encoding/json"
	"errors"
	"fmt"
	"reflect"
	"testing"

	"github.com/fedgate/fedgate/internal/fedfs"
)

func TestLocationSpellings(t *testing.T) {
	for text, want := range map[string]string{
		"fs1.example.test:/export/a":        "nfs://fs1.example.test//export/a",
		"FS1.Example.Test.:/Export/":        "nfs://fs1.example.test//Export",
		"h:/":                               "nfs://h//",
		"h:20049:/a":                        "nfs://h:20049//a",
		"h:/a b/é/100%/x:/y?#&":             "nfs://h//a%20b/%C3%A9/100%25/x%3A/y%3F%23%26",
		"[2001:DB8:0::1]:/a":                "nfs://[2001:db8::1]//a",
		"[::ffff:192.0.2.1]:/a":             "nfs://192.0.2.1//a",
		"bücher.example.test:/a":            "nfs://xn--bcher-kva.example.test//a",
		"nfs://h:2049//a":                   "nfs://h//a",
		"NFS://[::1]:2050//a%20b":           "nfs://[::1]:2050//a%20b",
		"nfs://h/a/b":                       "nfs://h//a/b",
		"nfs://b%C3%BCcher.example.test//a": "nfs://xn--bcher-kva.example.test//a",
	} {
		if l, err := fedfs.ParseLocation(text); err != nil || l.URI() != want {
			t.Errorf("%q is %q, %v; want %q", text, l.URI(), err, want)
		}
	}
	for _, text := range []string{
		"", "h", "/a", ":/a", "h:a", "h:/a/../b", "2001:db8::1:/a", "[fe80::1%eth0]:/a", "h h:/a", "-h:/a", "a..b:/a",
		"192.0.2.1.8.1:/a", "192.0.2.256:/a", "h:65536:/a", "smb://h/a", "nfs://h", "nfs:////a", "nfs://u@h//a",
		"nfs://h//a%2Fb", "nfs://h//%2E%2E", "nfs://h//a%00", "nfs://h//a%FF", "nfs://h//a?b",
	} {
		if l, err := fedfs.ParseLocation(text); !errors.Is(err, fedfs.ErrBadLocation) {
			t.Errorf("%q is %q, %v; want a refusal", text, l, err)
		}
	}
}

func FuzzLocationRoundTrip(f *testing.F) {
	for _, seed := range []string{"h:/a b", "nfs://[::1]:1//a%20b", "nfs://é//100%", "nfs:/a"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		l, err := fedfs.ParseLocation(text)
		if err != nil {
			return
		}
		for _, form := range []string{l.URI(), l.String()} {
			if again, err := fedfs.ParseLocation(form); err != nil || again != l {
				t.Errorf("%q, as %q, came back as %q, %v", text, form, again, err)
			}
		}
	})
}

func TestNSDBNameSpellings(t *testing.T) {
	for text, want := range map[string]string{
		"NSDB.example.test": "nsdb.example.test", "nsdb:389": "nsdb", "nsdb:0": "nsdb", "nsdb:1066": "nsdb:1066",
		"builtin": "builtin", "Builtin.INVALID": "builtin", "builtin:389": "builtin:389",
		"127.0.0.1": "", "[::1]:389": "", "::1": "", "": "", "builtin.invalid:1": "", "a/b": "",
	} {
		name, err := fedfs.ParseNSDBName(text)
		if want == "" {
			if !errors.Is(err, fedfs.ErrBadHost) {
				t.Errorf("%q is %q, %v; want a refusal", text, name, err)
			}
		} else if again, _ := fedfs.ParseNSDBName(want); name.String() != want || again != name {
			t.Errorf("%q is %q, %v; want %q", text, name, err, want)
		}
	}
}

func TestAnnotationsOfTheRFC(t *testing.T) {
	for text, want := range map[string]fedfs.Annotation{
		`"key1" = "foo"`:        {Key: "key1", Value: "foo"},
		`"another key" = "x=3"`: {Key: "another key", Value: "x=3"},
		`"key3"="bar"`:          {Key: "key3", Value: "bar"},
		`"key-2" = "A string with \" and \\ characters."`: {Key: "key-2", Value: `A string with " and \ characters.`},
	} {
		if got, err := fedfs.ParseAnnotation(text); err != nil || got != want {
			t.Errorf("%s is %+v, %v", text, got, err)
		}
	}
	for _, text := range []string{``, `a = b`, `"a" "b"`, `"a" = "b" x`, `"a" = "b\"`, "\"a\" = \"\xff\""} {
		if got, err := fedfs.ParseAnnotation(text); err == nil {
			t.Errorf("%s is %+v", text, got)
		}
	}
}

func FuzzAnnotationRoundTrip(f *testing.F) {
	f.Add(`"a\\" = "\"\n"`)
	f.Fuzz(func(t *testing.T, text string) {
		if a, err := fedfs.ParseAnnotation(text); err == nil {
			if again, err := fedfs.ParseAnnotation(a.String()); err != nil || again != a {
				t.Errorf("%+v came back as %+v, %v", a, again, err)
			}
		}
	})
}

func TestEditTouchesOnlyWhatItNames(t *testing.T) {
	notes := &fedfs.Notes{Annotations: []fedfs.Annotation{{Key: "a", Value: "1"}, {Key: "b", Value: "2"}}, Descriptions: []string{"d"}}
	old := fedfs.FSL{Info: fedfs.Info{Writable: true, ReadRank: 1, WriteRank: 2}, Notes: notes}
	got, err := fedfs.FSLEdit{
		Info:      map[string]json.RawMessage{"writable": []byte("false"), "read_rank": []byte("9")},
		NotesEdit: fedfs.NotesEdit{Annotate: []fedfs.Annotation{{Key: "a", Value: "3"}}, Unannotate: []string{"b"}},
	}.Apply(old)
	want := fedfs.FSL{
		Info:  fedfs.Info{ReadRank: 9, WriteRank: 2},
		Notes: &fedfs.Notes{Annotations: []fedfs.Annotation{{Key: "a", Value: "3"}}, Descriptions: []string{"d"}},
	}
	if err != nil || !reflect.DeepEqual(got, want) || notes.Annotations[0].Value != "1" {
		t.Errorf("got %+v with %+v, %v; the old notes are now %+v", got, got.Notes, err, notes)
	}
	for key, value := range map[string]string{"read_rank": "256", "colour": "1", "valid_for": "-1"} {
		if _, err := (fedfs.FSLEdit{Info: map[string]json.RawMessage{key: []byte(value)}}).Apply(old); err == nil {
			t.Errorf("%s = %s was taken", key, value)
		}
	}
}

func TestAppendWritable(t *testing.T) {
	locations := make([]fedfs.Location, fedfs.MaxFSLs+1)
	for i := range locations {
		locations[i], _ = fedfs.ParseLocation(fmt.Sprintf("h:/%d", i))
	}
	for _, spread := range []bool{false, true} {
		fsls, err := fedfs.AppendWritable(nil, locations[:fedfs.MaxFSLs], spread)
		if err != nil {
			t.Fatal(err)
		}
		for i, fsl := range fsls {
			want := fedfs.DefaultInfo()
			if want.Writable = true; !spread {
				want.ReadOrder, want.WriteOrder = uint8(i), uint8(i)
			}
			if fsl.Info != want || fsl.Location != locations[i] {
				t.Fatalf("spread %v: FSL %d is %+v", spread, i, fsl)
			}
		}
	}
	for _, bad := range [][]fedfs.Location{locations, {locations[0], locations[0]}} {
		if _, err := fedfs.AppendWritable(nil, bad, false); err == nil {
			t.Errorf("%d locations were taken", len(bad))
		}
	}
}

func TestNSDBURLs(t *testing.T) {
	for text, want := range map[string]string{
		"h.example": "h.example", "ldap://H.example:389/": "h.example", "LDAPS://h.example": "ldaps://h.example", "ldaps://h:636/": "ldaps://h:636",
		"ldap://": "", "ldapi:///": "", "http://h": "", "ldap://h/o=x": "", "ldap://h?x": "", "ldaps://127.0.0.1": "", "ldap://u@h": "",
	} {
		u, err := fedfs.ParseNSDBURL(text)
		if got, _ := u.MarshalText(); (err != nil) != (want == "") || err == nil && string(got) != want {
			t.Errorf("%q gives %q, %v; want %q", text, got, err, want)
		}
	}
}
