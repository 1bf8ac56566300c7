package compat

import (
	"context"
	"encoding/hex"
	"encoding/json"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"

	"github.com/fedgate/fedgate/internal/lab"
	"github.com/fedgate/fedgate/internal/lab/etcd"
	"github.com/fedgate/fedgate/internal/nfs/nfsproto"
)

// The first five hold one namespace, and the last has the facts about it.
const (
	storeFile     = "fedgate.db.gz"
	copyFile      = "etcd-copy.db.gz"
	etcdFile      = "etcd.json.gz"
	backupFile    = "backup.gz"
	exportFile    = "export.toml"
	namespaceFile = "namespace.txt.gz"
)

// commit is the keys that one of etcd's revisions wrote, and that it still has.
type commit []struct{ Key, Value []byte }

func TestStores(t *testing.T) {
	t.Parallel()
	program := today(t)
	eachRelease(t, func(t *testing.T, r release) {
		// try holds the gateway that open returns to the recorded facts, but for the exempt ones.
		try := func(name, exempt string, open func(*testing.T) *lab.Gateway) {
			t.Run(name, func(t *testing.T) {
				t.Parallel()
				want := r.facts(t, namespaceFile)
				if exempt != "" {
					want = slices.DeleteFunc(want, regexp.MustCompile(exempt).MatchString)
				}
				mustServe(t, open(t), want)
			})
		}
		try("bbolt", "", func(t *testing.T) *lab.Gateway { return serve(t, program, r.unpack(t, storeFile)) })
		try("bbolt, changed and opened again", "", func(t *testing.T) *lab.Gateway {
			g := serve(t, program, r.unpack(t, storeFile))
			touch(t, g)
			g.Restart(t)
			return g
		})
		try("etcd", "", func(t *testing.T) *lab.Gateway { return serve(t, program, "", "--etcd", r.loadEtcd(t)) })
		try("local copy", "", func(t *testing.T) *lab.Gateway {
			return serve(t, program, r.unpack(t, copyFile), "--etcd", "http://"+nowhere)
		})
		// A restore may raise a change attribute.
		try("backup", `^nfs .* has the change attribute`, func(t *testing.T) *lab.Gateway {
			g := serve(t, program, "")
			g.Run(t, "restore", filepath.Join(r.unpack(t, backupFile), "backup"))
			return g
		})
		// The file holds no identities, so they stay only where they already are.
		try("namespace file", `^nfs |\.uuid = `, func(t *testing.T) *lab.Gateway {
			g := serve(t, program, "")
			g.Run(t, "apply", r.path(exportFile))
			return g
		})
		try("namespace file over bbolt", "", func(t *testing.T) *lab.Gateway {
			g := serve(t, program, r.unpack(t, storeFile))
			g.Run(t, "apply", "--prune", r.path(exportFile))
			return g
		})
	})
}

// touch makes two changes that leave the namespace as it was.
func touch(t *testing.T, g *lab.Gateway) {
	g.Run(t, "drain", "touched.example.test")
	g.Run(t, "undrain", "touched.example.test")
}

// unpack returns a new directory that holds a fixture.
func (r release) unpack(t *testing.T, name string) string {
	dir := lab.ShortTempDir(t)
	lab.Must(t, os.WriteFile(filepath.Join(dir, strings.TrimSuffix(name, ".gz")), r.read(t, name), 0o600))
	return dir
}

// loadEtcd returns the URLs of a new cluster with the release's keys, written in their order.
func (r release) loadEtcd(t *testing.T) string {
	var commits []commit
	lab.Must(t, json.Unmarshal(r.read(t, etcdFile), &commits))
	cluster := etcd.Start(t, etcd.Config{Args: []string{"--max-txn-ops=1000"}})
	for _, c := range commits {
		var txn pb.TxnRequest
		for _, kv := range c {
			txn.Success = append(txn.Success, &pb.RequestOp{Request: &pb.RequestOp_RequestPut{RequestPut: &pb.PutRequest{Key: kv.Key, Value: kv.Value}}})
		}
		cluster.KV(t, func(ctx context.Context, kv pb.KVClient) error {
			_, err := kv.Txn(ctx, &txn)
			return err
		})
	}
	return cluster.URLs()
}

func mustServe(t *testing.T, g *lab.Gateway, recorded []string) {
	// A client that kept its mount comes with a handle, before it has looked anything up.
	client := dialNFS(t, g.Addr())
	for _, fact := range recorded {
		if _, text, ok := strings.Cut(fact, " has the handle "); ok {
			handle, err := hex.DecodeString(text)
			lab.Must(t, err)
			if !slices.Equal(client.handle(handle, nil), handle) {
				t.Errorf("PUTFH fails, though %s", fact)
			}
		}
	}
	namespaceFacts(t, g).mustHave(t, recorded)
}

// namespaceFacts returns all that a gateway's clients and administrators see of what it stores.
func namespaceFacts(t *testing.T, g *lab.Gateway) facts {
	f, client := facts{}, dialNFS(t, g.Addr())
	show := func(name string, args ...string) {
		for _, value := range jsonValues(g.Try(t, append(args, "--json")...).Stdout) {
			f.addValues(name+" $", value)
		}
	}
	show("export", "export")
	show("ls", "ls", "-R", "/")

	type entry struct{ Path, Type string }
	var entries []entry
	lab.Must(t, json.Unmarshal([]byte(g.Run(t, "ls", "-R", "/", "--json")), &entries))
	for _, e := range append(entries, entry{"/", "directory"}) {
		path := strings.ReplaceAll(e.Path, "*", "anyone")
		names := strings.FieldsFunc(path, func(r rune) bool { return r == '/' })
		// These three are what a junction answers (RFC 7530 8.3.1).
		f.add("nfs %s has the fsid, locations and fileid %x", path,
			client.attributes(names, nfsproto.AttrFSID, nfsproto.AttrFSLocations, nfsproto.AttrMountedOnFileID))
		if handle := client.handle(nil, names); handle != nil {
			f.add("nfs %s has the handle %x", path, handle)
			f.add("nfs %s has the fileid %x", path, client.attributes(names, nfsproto.AttrFileID))
			f.add("nfs %s has the change attribute %x", path, client.attributes(names, nfsproto.AttrChange))
			f.add("nfs %s has the cookies %v", path, client.listing(handle))
		}
		if strings.HasPrefix(path, "/bulk/") {
			continue // they are all alike
		}
		show("resolve "+path, "resolve", g.Addr()+":"+path)
		if e.Type == "junction" {
			show("junction "+e.Path, "junction", "show", e.Path)
		}
	}
	maps.DeleteFunc(f, func(fact string, _ bool) bool { return strings.Contains(fact, "$.error.message = ") }) // wording is free
	return f
}
