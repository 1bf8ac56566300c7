//go:build linux

package group

import (
	"cmp"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/fedgate/fedgate/internal/api/control"
	"github.com/fedgate/fedgate/internal/lab"
	"github.com/fedgate/fedgate/internal/lab/etcd"
	"github.com/fedgate/fedgate/internal/lab/rig"
	"github.com/fedgate/fedgate/internal/manage"
	"github.com/fedgate/fedgate/internal/namespace/store/etcdstore"
)

const (
	randomSteps  = 60
	mostGateways = 4
)

// TestRandomOperators checks that every acknowledged change ends up in the group's history or
// in that of a file that was named to the operator. Gateways stop cleanly and no disk is lost,
// so none has an excuse. A seed fixes the choices, but not what the gateways notice first.
func TestRandomOperators(t *testing.T) {
	t.Parallel()
	seeds, err := strconv.Atoi(cmp.Or(os.Getenv("FEDGATE_TEST_SEEDS"), "2"))
	lab.Must(t, err)
	for seed := range seeds {
		t.Run(strconv.Itoa(seed), func(t *testing.T) {
			t.Parallel()
			o := &operator{t: t, Rand: rand.New(rand.NewPCG(uint64(seed), 0)), cluster: startEtcd(t, etcd.Built), made: map[string]string{}}
			o.install()
			o.install()
			o.snapshot()
			var actions []func()
			for _, a := range []struct {
				weight int
				do     func()
			}{
				{10, o.change}, {2, o.backup}, {2, o.restore}, {3, o.stop}, {4, o.start}, {2, o.goAlone}, {1, o.install},
				{1, o.wipe}, {1, o.snapshot}, {2, o.rollBack}, {1, o.compact}, {5, o.settle},
			} {
				actions = append(actions, slices.Repeat([]func(){a.do}, a.weight)...)
			}
			for range randomSteps {
				pick(o, actions)()
			}
			o.check(o.reunite())
		})
	}
}

type operator struct {
	*rand.Rand
	t       *testing.T
	cluster *etcd.Cluster

	gateways           []*lab.Gateway
	backups, snapshots []string
	// made holds the acknowledged changes by their fingerprint, with the junction that each added.
	made map[string]string
	// told is all that commands have printed.
	told strings.Builder
}

func pick[T any](o *operator, from []T) T { return from[o.IntN(len(from))] }

func (o *operator) name(g *lab.Gateway) string { return fmt.Sprint("g", slices.Index(o.gateways, g)) }

// inGroup reports whether a gateway runs, and not alone.
func (o *operator) inGroup(g *lab.Gateway) bool {
	return !g.Exited() && slices.Contains(g.Args, "--etcd")
}

func (o *operator) run(g *lab.Gateway, args ...string) bool {
	result := g.Try(o.t, args...)
	o.t.Logf("%s: %s: %d %.200s", o.name(g), strings.Join(args, " "), result.Status, result.Stderr)
	if o.told.WriteString(result.String()); result.Status > 1 {
		o.t.Fatal(result)
	}
	return result.Status == 0
}

// running returns a gateway, which it starts if none runs, or nil if that is refused.
func (o *operator) running() *lab.Gateway {
	if up := slices.DeleteFunc(slices.Clone(o.gateways), (*lab.Gateway).Exited); len(up) > 0 {
		return pick(o, up)
	} else if g := pick(o, o.gateways); o.rejoin(g) == "" {
		return g
	}
	return nil
}

func (o *operator) history(g *lab.Gateway, limit int) (fingerprints []string) {
	client := control.NewClient(g.State)
	defer client.Close()
	lab.Eventually(o.t, func() error { // it fails if the gateway loads everything meanwhile
		fingerprints = nil
		return control.Log.Call(o.t.Context(), client, manage.LogRequest{Limit: limit}, func(e manage.LogEntry) error {
			fingerprints = append(fingerprints, fmt.Sprintf("%d at %d: %v", e.Number, e.Time.UnixNano(), e.Changes))
			o.told.WriteString(strings.Join(e.Kept, " ") + "\n")
			return nil
		})
	})
	return fingerprints
}

func (o *operator) change() {
	g := o.running()
	if g == nil {
		return
	} else if group := rig.Status(o.t, g).Group; group != nil && len(group.Disputes) > 0 {
		return // the refusal takes seconds
	}
	added := fmt.Sprint("/j", o.Uint32())
	args := []string{"junction", "add", added, "127.0.0.2:" + added}
	if kind, paths := o.IntN(5), junctionsOf(o.t, g); kind == 0 {
		args, added = []string{"undo"}, ""
	} else if kind == 1 && len(paths) > 0 {
		args, added = []string{"junction", "rm", pick(o, paths)}, ""
	}
	if o.run(g, args...) {
		o.made[o.history(g, 1)[0]] = added
	}
}

func (o *operator) backup() {
	if g, file := o.running(), filepath.Join(o.t.TempDir(), "backup"); g != nil && o.run(g, "backup", file) {
		o.backups = append(o.backups, file)
	}
}

// restore is for a stopped gateway too.
func (o *operator) restore() {
	if len(o.backups) > 0 {
		o.run(pick(o, o.gateways), "restore", pick(o, o.backups), fmt.Sprint("--force=", o.IntN(3) > 0))
	}
}

func (o *operator) stop() {
	g := pick(o, o.gateways)
	o.t.Log(o.name(g), "stops")
	g.Stop(o.t)
}

func (o *operator) start() {
	if g := pick(o, o.gateways); !o.inGroup(g) {
		o.rejoin(g)
	}
}

// rejoin starts a gateway in the group, and pulls if it is told to. It returns any other refusal.
func (o *operator) rejoin(g *lab.Gateway) (refusal string) {
	g.Args = groupMember(o.name(g), o.cluster.URLs()).Args
	if refusal = tryRestart(o.t, g); strings.Contains(refusal, "was not moved into etcd") {
		o.run(g, commandsIn(refusal)[0]...)
		refusal = tryRestart(o.t, g)
	}
	o.t.Logf("%s joins: %.200s", o.name(g), cmp.Or(refusal, "ok"))
	if refusal == "" {
		o.history(g, 1) // a move into etcd names there what it kept
	}
	return refusal
}

func (o *operator) goAlone() {
	if g := pick(o, o.gateways); o.inGroup(g) {
		o.t.Log(o.name(g), "goes on alone")
		goAlone(o.t, g)
	}
}

func (o *operator) install() {
	if len(o.gateways) < mostGateways {
		g := unstarted(o.t)
		o.gateways = append(o.gateways, g)
		o.rejoin(g)
	}
}

func (o *operator) wipe() {
	if o.IntN(2) == 0 {
		o.t.Log("etcd is rebuilt")
		o.cluster.Revert(o.t, "")
	} else {
		o.t.Log("the prefix is deleted")
		o.cluster.Ctl(o.t, "etcdctl del --prefix /fedgate/")
	}
}

func (o *operator) snapshot() {
	o.t.Log("snapshot", len(o.snapshots))
	o.snapshots = append(o.snapshots, o.cluster.Snapshot(o.t))
}

func (o *operator) rollBack() {
	n := o.IntN(len(o.snapshots))
	o.t.Log("etcd goes back to snapshot", n)
	o.cluster.Restore(o.t, o.snapshots[n])
}

func (o *operator) compact() {
	o.t.Log("etcd is compacted")
	o.cluster.Compact(o.t)
}

func (o *operator) settle() {
	if g := o.running(); g != nil {
		o.remedy(g)
	}
}

// remedy takes one of the ways out that status offers, if any.
func (o *operator) remedy(g *lab.Gateway) {
	_, advice, _ := strings.Cut(g.Run(o.t, "status"), "etcd has:  ")
	if commands := commandsIn(advice); len(commands) > 0 {
		o.run(g, pick(o, commands)...)
	}
}

// reunite follows advice until all gateways are current, and returns one.
func (o *operator) reunite() *lab.Gateway {
	lab.Eventually(o.t, func() (err error) {
		var refusal string
		for _, g := range o.gateways {
			if !o.inGroup(g) {
				refusal = o.rejoin(g)
			}
			if g.Exited() {
				err = errors.New(refusal)
			} else if state := rig.Status(o.t, g).Group.State; state != etcdstore.Current {
				o.remedy(g)
				return fmt.Errorf("%s is %s", o.name(g), state)
			}
		}
		if err != nil && strings.Contains(refusal, "after all") { // no gateway has a namespace to push
			stopped := o.gateways[slices.IndexFunc(o.gateways, (*lab.Gateway).Exited)]
			o.run(stopped, "reset")
		}
		if err == nil && !o.run(o.gateways[0], "mkdir", fmt.Sprint("/d", o.Uint32())) {
			return errors.New("the group takes no change")
		}
		for _, g := range o.gateways {
			if err == nil && !slices.Equal(o.history(g, 1), o.history(o.gateways[0], 1)) {
				err = fmt.Errorf("%s lacks the last change", o.name(g))
			}
		}
		return err
	})
	return o.gateways[0]
}

func (o *operator) check(g *lab.Gateway) {
	total, reader := len(o.made), lab.StartGateway(o.t, lab.GatewayConfig{})
	look := func(g *lab.Gateway) {
		paths, history := junctionsOf(o.t, g), o.history(g, 0)
		for i, change := range history {
			added := o.made[change]
			touches := func(later string) bool { return strings.Contains(later, added) }
			if added == "" || slices.Contains(paths, added) || slices.ContainsFunc(history[:i], touches) {
				delete(o.made, change)
			}
		}
	}
	look(g)
	inGroup := total - len(o.made)
	files := slices.Compact(slices.Sorted(slices.Values(keptFile.FindAllString(o.told.String(), -1))))
	for _, file := range files {
		reader.Run(o.t, "restore", "--force", file)
		look(reader)
	}
	o.t.Logf("of %d changes, the group has %d; %d files were kept", total, inGroup, len(files))
	for change := range o.made {
		o.t.Errorf("lost: change %s", change)
	}
}
