//go:build record

package compat

import (
	"bytes"
	"cmp"
	"compress/gzip"
	"context"
	"encoding/json"
	"flag"
	"fmt"
	"go/ast"
	"go/format"
	"go/parser"
	"go/token"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"golang.org/x/tools/txtar"

	"github.com/fedgate/fedgate/internal/lab"
	"github.com/fedgate/fedgate/internal/lab/etcd"
	"github.com/fedgate/fedgate/internal/lab/pki"
)

var toRecord = flag.String("release", "", "the `commit` or tag to record")

// TestRecord is `make record-release`. All that it writes comes from the release's own program.
func TestRecord(t *testing.T) {
	r := release(*toRecord)
	program := lab.ReleaseBinary(t, *toRecord)
	lab.Must(t, os.MkdirAll(r.path(""), 0o755))
	t.Run("api", func(t *testing.T) { r.write(t, apiFile, declarationsOf(t, lab.ReleaseSource(t, *toRecord))) })
	t.Run("commands", func(t *testing.T) { r.writeFacts(t, commandsFile, commandFacts(t, program)) })
	t.Run("scenario", func(t *testing.T) {
		f, surprises := scenarioFacts(t, program, program)
		if len(surprises) > 0 {
			t.Fatal(strings.Join(surprises, "\n"))
		}
		r.writeFacts(t, scenarioFile, f)
	})
	t.Run("stores", func(t *testing.T) { r.recordStores(t, program) })
}

// declarationsOf returns the public packages and the module's others that they use,
// without comments or the bodies of functions.
func declarationsOf(t *testing.T, source string) []byte {
	list := func(args ...string) []string {
		cmd := lab.Command("go", append([]string{"list", "-buildvcs=false", "-f"}, args...)...)
		cmd.Dir = source
		return strings.Fields(lab.Output(t, cmd))
	}
	public := slices.DeleteFunc(list(`{{if and .GoFiles (ne .Name "main")}}{{.ImportPath}}{{end}}`, "./..."),
		func(name string) bool { return strings.Contains(name, "/internal/") })
	var archive txtar.Archive
	for _, name := range list(append([]string{`{{range .GoFiles}}{{$.ImportPath}}/{{.}} {{end}}`, "-deps"}, public...)...) {
		name, ours := strings.CutPrefix(name, module)
		if !ours {
			continue
		}
		fset := token.NewFileSet()
		file, err := parser.ParseFile(fset, filepath.Join(source, name), nil, 0)
		lab.Must(t, err)
		for _, declaration := range file.Decls {
			if f, ok := declaration.(*ast.FuncDecl); ok {
				f.Body = nil
			}
		}
		var text bytes.Buffer
		lab.Must(t, format.Node(&text, fset, file))
		archive.Files = append(archive.Files, txtar.File{Name: name, Data: text.Bytes()})
	}
	return txtar.Format(&archive)
}

func (r release) recordStores(t *testing.T, program string) {
	g := serve(t, program, "")
	apply := func(text string) {
		cmd := g.Command("apply", "--prune", "-")
		cmd.Stdin = strings.NewReader(text + "[end]\n")
		lab.Output(t, cmd)
	}
	junctions := func(dir string, n int, description string) (text string) {
		for i := range n {
			text += fmt.Sprintf("[[junction]]\npath = '/%s/%d'\nlocations = ['fs1.example.test:/%[2]d']\ndescriptions = ['%s']\n", dir, i, description)
		}
		return text
	}
	// A file that has once been large has free pages, and from the first release, the bucket "recent".
	namespace := string(readFile(t, "testdata/namespace.toml")) + junctions("bulk", 100, "Enough for many pages")
	apply(namespace + junctions("padding", 1500, strings.Repeat("x", 4000)))
	apply(namespace)
	ca, _, _ := pki.Certify(t, "localhost")
	g.Run(t, "nsdb", "add", "localhost:2", "--ca", ca)
	g.Run(t, "junction", "add", "/proj/added", "fs1.example.test:/added")
	g.Run(t, "location", "rm", "/proj/changed", "fs1.example.test:/a")
	g.Run(t, "junction", "rm", "/proj/removed")
	g.Run(t, "rmdir", "/removed-directory")

	r.writeFacts(t, namespaceFile, namespaceFacts(t, g))
	r.write(t, exportFile, []byte(g.Run(t, "export")))
	r.write(t, backupFile, []byte(g.Run(t, "backup", "-")))
	g.Stop(t)
	r.write(t, storeFile, readFile(t, filepath.Join(g.State, "fedgate.db")))

	cluster := etcd.Start(t, etcd.Config{})
	g = serve(t, program, g.State, "--etcd", cluster.URLs(), "--gateway-name=recorded")
	touch(t, g)
	g.Stop(t)
	r.write(t, copyFile, readFile(t, filepath.Join(g.State, "etcd-copy.db")))
	r.write(t, etcdFile, dumpEtcd(t, cluster))
}

func dumpEtcd(t *testing.T, cluster *etcd.Cluster) []byte {
	var all *pb.RangeResponse
	cluster.KV(t, func(ctx context.Context, kv pb.KVClient) (err error) {
		all, err = kv.Range(ctx, &pb.RangeRequest{Key: []byte{0}, RangeEnd: []byte{0}, SortTarget: pb.RangeRequest_MOD, SortOrder: pb.RangeRequest_ASCEND})
		return err
	})
	var commits []commit
	for i, kv := range all.Kvs {
		if i == 0 || kv.ModRevision != all.Kvs[i-1].ModRevision {
			commits = append(commits, nil)
		}
		last := &commits[len(commits)-1]
		*last = append(*last, commit{{kv.Key, kv.Value}}...)
	}
	data, err := json.Marshal(commits)
	lab.Must(t, err)
	return data
}

func (r release) writeFacts(t *testing.T, name string, f facts) {
	r.write(t, name, []byte(strings.Join(slices.Sorted(maps.Keys(f)), "\n")+"\n"))
}

func (r release) write(t *testing.T, name string, data []byte) {
	if filepath.Ext(name) == ".gz" {
		var packed bytes.Buffer
		z, err := gzip.NewWriterLevel(&packed, gzip.BestCompression)
		lab.Must(t, err)
		_, err = z.Write(data)
		lab.Must(t, cmp.Or(err, z.Close()))
		data = packed.Bytes()
	}
	lab.Must(t, os.WriteFile(r.path(name), data, 0o644))
}
