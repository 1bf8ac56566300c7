package gateway

import (
	"context"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/google/uuid"
	"go.uber.org/zap"

	"github.com/fedgate/fedgate/internal/api/control"
	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/lab"
	"github.com/fedgate/fedgate/internal/lab/slapd"
	"github.com/fedgate/fedgate/internal/manage"
	"github.com/fedgate/fedgate/internal/manage/edit"
	"github.com/fedgate/fedgate/internal/namespace"
	"github.com/fedgate/fedgate/internal/observe"
	"github.com/fedgate/fedgate/internal/observe/doctor"
	"github.com/fedgate/fedgate/internal/pathname"
	"github.com/fedgate/fedgate/internal/referral"
)

// observed is a gateway in this process. To another one it is a file server with directories only.
type observed struct {
	*Gateway
	t testing.TB
}

func startObserved(t testing.TB, change ...func(*Config)) observed {
	t.Helper()
	cfg := DefaultConfig()
	cfg.State, cfg.Listen, cfg.Logger = lab.ShortTempDir(t), []string{"127.0.0.1:0"}, zap.NewNop()
	cfg.RPCBind, cfg.ProbeInterval, cfg.DNSServer = false, 0, "127.0.0.1:1"
	for _, f := range change {
		f(&cfg)
	}
	g, err := Start(t.Context(), cfg)
	o := observed{g, t}
	o.must(err)
	t.Cleanup(func() { o.must(g.Shutdown(context.Background())) })
	return o
}

func (o observed) must(err error) {
	o.t.Helper()
	if err != nil {
		o.t.Fatal(err)
	}
}

func (o observed) server() string        { return o.NFSAddrs()[0].String() }
func (o observed) at(path string) string { return "nfs://" + o.server() + "/" + path }

func (o observed) dirs(paths ...string) observed {
	o.t.Helper()
	for _, path := range paths {
		_, err := o.manager.Mkdir(o.t.Context(), manage.PathRequest{Path: pathname.MustParse(path)})
		o.must(err)
	}
	return o
}

func (o observed) refer(path string, locations ...string) {
	o.t.Helper()
	o.referEach(1, func(int) (string, []string) { return path, locations })
}

func (o observed) referEach(n int, junction func(i int) (path string, locations []string)) {
	o.t.Helper()
	_, err := o.state.Namespace.UpdateEach(o.t.Context(), n, func(tx *namespace.Tx, i int) error {
		path, texts := junction(i)
		locations := make([]fedfs.Location, len(texts))
		for i, text := range texts {
			o.must(locations[i].UnmarshalText([]byte(text)))
		}
		fsls, err := fedfs.AppendWritable(nil, locations, false)
		o.must(err)
		return edit.BuiltinJunction(tx, pathname.MustParse(path), &fedfs.Fileset{FSLs: fsls})
	})
	o.must(err)
}

func (o observed) referToFSN(path string, fsn fedfs.FSN, params fedfs.NSDBParams) {
	o.t.Helper()
	o.must(o.state.Namespace.Update(o.t.Context(), func(tx *namespace.Tx) error {
		return errors.Join(tx.SetNSDB(fsn.NSDB, params), edit.Junction(tx, pathname.MustParse(path), fsn))
	}))
}

func (o observed) callDoctor(opts doctor.Options, progress func(doctor.Progress)) (report doctor.Report, err error) {
	client := control.NewClient(o.cfg.State)
	defer client.Close()
	err = control.Doctor.Call(o.t.Context(), client, opts, func(e observe.DoctorEvent) error {
		if e.Report != nil {
			report = *e.Report
		} else if progress != nil {
			progress(*e.Progress)
		}
		return nil
	})
	return report, err
}

// diagnose runs the doctor, and wants exactly these findings: "KIND SUBJECT PATH...". Every
// server here has a port that Linux would ignore, so that kind is left out.
func (o observed) diagnose(opts doctor.Options, want ...string) doctor.Report {
	o.t.Helper()
	if opts.Ignore == nil {
		opts.Ignore = []doctor.Kind{doctor.IgnoredPort}
	}
	report, err := o.callDoctor(opts, nil)
	o.must(err)
	var got []string
	for _, f := range report.Findings {
		line := string(f.Kind) + " " + f.Subject
		for _, e := range f.Examples {
			line += " " + e.Path.String()
		}
		if got = append(got, line); f.Problem == "" || f.Remedy == "" {
			o.t.Errorf("%s lacks its problem or its remedy", line)
		}
	}
	slices.Sort(got)
	if slices.Sort(want); !slices.Equal(got, want) {
		o.t.Fatalf("found\n%s\nwant\n%s\nin %+v", strings.Join(got, "\n"), strings.Join(want, "\n"), report)
	}
	return report
}

// muteServer accepts connections and never answers. It returns its address and their number.
func muteServer(t testing.TB) (string, *atomic.Int64) {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	var (
		accepted atomic.Int64
		all      sync.WaitGroup
	)
	all.Go(func() {
		for conn, err := l.Accept(); err == nil; conn, err = l.Accept() {
			accepted.Add(1)
			all.Go(func() {
				defer conn.Close()
				_, _ = io.Copy(io.Discard, conn)
			})
		}
	})
	t.Cleanup(func() {
		_ = l.Close()
		all.Wait()
	})
	return l.Addr().String(), &accepted
}

func refusingServer(t testing.TB) string {
	return fmt.Sprintf("127.0.0.1:%d", slapd.FreeName(t).Port())
}

func TestDoctorTargets(t *testing.T) {
	g, files := startObserved(t), startObserved(t).dirs("/export/a", "/home")
	old := startObserved(t, func(c *Config) { c.MaxMinorVersion = 0 }).dirs("/x")
	g.refer("/good/a", files.at("/export/a"), files.at("/"))
	g.refer("/good/named", strings.Replace(files.at("/export"), "127.0.0.1", "localhost", 1))
	g.refer("/good/*", files.at("/home/u-&/files"))
	if r := g.diagnose(doctor.Options{}); r.Junctions != 3 || r.Servers != 2 || r.Faults != 0 || r.Ignored != 2 {
		t.Errorf("got %+v", r)
	}

	dead := refusingServer(t)
	g.refer("/bad/second", files.at("/export"), files.at("/export/b"), files.at("/export/c"))
	g.refer("/bad/*", files.at("/homes/&"))
	g.refer("/bad/dead", "nfs://"+dead+"//x")
	g.refer("/bad/old", old.at("/x"))
	g.refer("/bad/old-and-missing", old.at("/y"))
	r := g.diagnose(doctor.Options{},
		"missing-path "+files.server()+" /bad/* /bad/second",
		"missing-path "+old.server()+" /bad/old-and-missing",
		"target-down "+dead+" /bad/dead",
		"minor-version "+old.server()+" /bad/old /bad/old-and-missing")
	if last := r.Findings[3]; r.Faults != 4 || !strings.Contains(last.Problem, "4.1 and 4.2") || !strings.Contains(last.Remedy, "max-minor-version to 0") {
		t.Errorf("got %+v", r)
	}
	g.diagnose(doctor.Options{Path: pathname.MustParse("/good")})
	g.diagnose(doctor.Options{Path: pathname.MustParse("/good/a"), Ignore: []doctor.Kind{}}, "port "+files.server()+" /good/a")

	// The remedy works.
	capped := startObserved(t, func(c *Config) { c.MaxMinorVersion = 0 })
	capped.refer("/old", old.at("/x"))
	capped.diagnose(doctor.Options{})
}

func TestDoctorCut(t *testing.T) {
	g, files := startObserved(t), startObserved(t)
	var short, long []string
	for i := range 11 {
		path := fmt.Sprintf("/%d", i)
		deep := path + strings.Repeat("/"+strings.Repeat("n", 250), 6)
		files.dirs(deep)
		short, long = append(short, files.at(path)), append(long, files.at(deep))
	}
	g.refer("/ten", short[:10]...)
	g.refer("/eleven", short...)
	g.refer("/two-long", long[:2]...)
	g.refer("/three-long", long[:3]...)
	r := g.diagnose(doctor.Options{}, "cut  /eleven /three-long")
	if e := r.Findings[0].Examples; e[0].Detail != "1 of 11 are cut" || e[1].Detail != "1 of 3 are cut" {
		t.Errorf("got %+v", e)
	}
}

func TestDoctorFollowsReferrals(t *testing.T) {
	g, other, files := startObserved(t), startObserved(t), startObserved(t).dirs("/data/sub")
	dead := refusingServer(t)
	other.refer("/once", files.at("/data"))
	other.refer("/twice", other.at("/once"))
	other.refer("/spare", "nfs://"+dead+"//x", files.at("/data"))
	other.refer("/dead", "nfs://"+dead+"//x")
	other.refer("/top", other.at("/"))
	other.refer("/back", g.at("/loop/pair"))
	other.referToFSN("/nowhere", fedfs.FSN{UUID: uuid.New(), NSDB: slapd.FreeName(t)}, fedfs.NSDBParams{})

	g.refer("/good/once", other.at("/once/sub"))
	g.refer("/good/spare", other.at("/spare"))
	g.refer("/good/in-a-row", other.at("/top/top/once/sub"))
	g.refer("/good/own", g.at("/good"))
	g.refer("/twice", other.at("/twice"))
	g.refer("/rest", other.at("/once/missing"))
	g.refer("/dead", other.at("/dead"))
	g.refer("/nowhere", other.at("/nowhere"))
	g.refer("/loop/self", g.at("/loop/self"))
	g.refer("/loop/growing", g.at("/loop/growing/more"))
	g.refer("/loop/pair", other.at("/back"))
	g.refer("/loop/home/*", g.at("/loop/home/&"))
	r := g.diagnose(doctor.Options{},
		"nesting "+other.server()+" /twice",
		"missing-path "+files.server()+" /rest",
		"target-down "+dead+" /dead",
		"dead-end "+other.server()+" /nowhere",
		"loop "+g.server()+" /loop/growing /loop/home/* /loop/self",
		"loop "+other.server()+" /loop/pair")
	if got, want := r.Findings[0].Examples[0].Detail, other.at("/dead")+" -> nfs://"+dead+"//x"; got != want {
		t.Errorf("the route is %q, want %q", got, want)
	}
}

func TestDoctorAtScale(t *testing.T) {
	const junctions = 3000
	g, files := startObserved(t), startObserved(t)
	silent, accepted := muteServer(t)
	_, err := files.state.Namespace.UpdateEach(t.Context(), junctions-1, func(tx *namespace.Tx, i int) error {
		return tx.Mkdir(pathname.MustParse(fmt.Sprintf("/%04d", i+1)))
	})
	g.must(err)
	g.referEach(junctions, func(i int) (string, []string) {
		path := fmt.Sprintf("/%04d", i)
		return path, []string{files.at(path), "nfs://" + silent + "/" + path}
	})
	r := g.diagnose(doctor.Options{TimeoutMS: 3000, Examples: 2}, "target-down "+silent+" /0000 /0001", "missing-path "+files.server()+" /0000")
	if r.Findings[0].Junctions != junctions || accepted.Load() != 1 {
		t.Errorf("%d junctions and %d connections for the silent server", r.Findings[0].Junctions, accepted.Load())
	}
	if clients := files.observer.NFS.Stats().Clients; clients != 0 {
		t.Errorf("%d client IDs were left behind", clients)
	}
}

func TestDoctorDoesNotDelayShutdown(t *testing.T) {
	silent, _ := muteServer(t)
	g := startObserved(t)
	g.refer("/a", "nfs://"+silent+"//a")
	opts := doctor.Options{TimeoutMS: uint32(time.Hour.Milliseconds())}
	ended := make(chan error, observe.MaxDoctors)
	for range observe.MaxDoctors {
		running := make(chan struct{})
		started := sync.OnceFunc(func() { close(running) })
		go func() {
			_, err := g.callDoctor(opts, func(doctor.Progress) { started() })
			started()
			ended <- err
		}()
		<-running
	}
	if _, err := g.callDoctor(opts, nil); err == nil || !strings.Contains(err.Error(), "running already") {
		t.Errorf("one check too many gave %v", err)
	}
	ctx, cancel := context.WithTimeout(t.Context(), lab.Patience)
	defer cancel()
	g.must(g.Shutdown(ctx))
	for range observe.MaxDoctors {
		if err := <-ended; err == nil || !strings.Contains(err.Error(), "the gateway is stopping") {
			t.Errorf("a check that was cut short gave %v", err)
		}
	}
}

// expiringNSDB starts slapd with a certificate that is its own authority, and has life left.
func expiringNSDB(t *testing.T, life time.Duration) (*slapd.Server, fedfs.NSDBParams) {
	must := observed{t: t}.must
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	must(err)
	template := &x509.Certificate{DNSNames: []string{"localhost"}, NotBefore: time.Now().Add(-48 * time.Hour), NotAfter: time.Now().Add(life)}
	template.Subject.CommonName = "localhost"
	certificate, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	must(err)
	keyDER, err := x509.MarshalPKCS8PrivateKey(key)
	must(err)
	file := filepath.Join(t.TempDir(), "server.pem")
	must(os.WriteFile(file, append(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certificate}),
		pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: keyDER})...), 0o600))
	return slapd.Start(t, slapd.Config{Global: fmt.Sprintf("TLSCertificateFile %s\nTLSCertificateKeyFile %[1]s", file)}), fedfs.NSDBParams{CA: certificate}
}

func TestDoctorNSDBs(t *testing.T) {
	nsdb, params := expiringNSDB(t, 10*24*time.Hour)
	g, files := startObserved(t), startObserved(t).dirs("/x")
	name := nsdb.Name.String()
	doomed := nsdb.AddFileset(t, 3600, files.at("/x"))
	g.referToFSN("/a", doomed, params)
	g.diagnose(doctor.Options{CertificateDays: 9})
	g.diagnose(doctor.Options{CertificateDays: 11}, "nsdb-certificate "+name)

	// The cache still has this FSN.
	nsdb.Delete(t, slapd.FSNDN(nsdb.NCE, doomed.UUID))
	g.referToFSN("/empty", nsdb.AddFileset(t, 300), params)
	g.referToFSN("/partly", nsdb.AddFileset(t, 300, files.at("/x"), "http://localhost/x"), params)
	g.referToFSN("/wrong", nsdb.AddFileset(t, 0, files.at("/y")), params)
	g.diagnose(doctor.Options{}, "dangling-fsn "+name+" /a", "dangling-fsn "+name+" /empty", "unreadable-entry "+name+" /partly",
		"missing-path "+files.server()+" /wrong")

	nsdb.Stop(t)
	bare := slapd.Start(t, slapd.Config{NoNCE: true})
	g.referToFSN("/bare", fedfs.FSN{UUID: uuid.New(), NSDB: bare.Name}, bare.Params())
	g.diagnose(doctor.Options{}, "nsdb-unreachable "+name+" /a /empty /partly /wrong", "nsdb-unusable "+bare.Name.String()+" /bare")

	expired, params := expiringNSDB(t, -time.Hour)
	g.referToFSN("/expired", expired.AddFileset(t, 300, files.at("/x")), params)
	r := g.diagnose(doctor.Options{Path: pathname.MustParse("/expired")}, "nsdb-unreachable "+expired.Name.String()+" /expired")
	if f := r.Findings[0]; !strings.Contains(f.Problem, "expired") || !strings.Contains(f.Remedy, "renew") {
		t.Errorf("got %+v", f)
	}
}

// A name that does not exist is a fault. One that could not be looked up is not.
func TestDoctorNames(t *testing.T) {
	g := startObserved(t)
	g.refer("/gone", "gone.test:/x")
	g.refer("/unknown", "unknown.test:/x")
	r, err := doctor.Run(t.Context(), doctor.Config{
		Namespace: g.state.Namespace,
		Progress:  func(doctor.Progress) {},
		Resolve: func(_ context.Context, n *namespace.Node) (referral.Reading, error) {
			_, fileset, _ := n.Target()
			return referral.Reading{FSLs: fileset.FSLs}, nil
		},
		LookUp: func(_ context.Context, host string) ([]netip.Addr, error) {
			return nil, &net.DNSError{Name: host, IsNotFound: host == "gone.test"}
		},
	}, doctor.Options{})
	if err != nil || r.Faults != 1 || r.Warnings != 1 || r.Findings[0].Subject != "gone.test" || r.Findings[1].Severity != doctor.Warning {
		t.Errorf("got %+v, %v", r, err)
	}
}

func BenchmarkDoctor100k(b *testing.B) {
	const junctions = 100_000
	g, files := startObserved(b), startObserved(b)
	_, err := files.state.Namespace.UpdateEach(b.Context(), junctions, func(tx *namespace.Tx, i int) error {
		return tx.Mkdir(pathname.MustParse(fmt.Sprintf("/%d", i)))
	})
	g.must(err)
	g.referEach(junctions, func(i int) (string, []string) {
		path := fmt.Sprintf("/%d", i)
		return path, []string{files.at(path)}
	})
	for b.Loop() {
		g.diagnose(doctor.Options{})
	}
}
