package resolver

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/google/uuid"
	"go.uber.org/zap"

	"github.com/fedgate/fedgate/resolver/internal/ldapconn"
)

// defaultAdminTimeout is long, because a person waits and a write goes to disk.
const defaultAdminTimeout = 30 * time.Second

// Causes that an Admin's errors may wrap, for use with errors.Is.
var (
	// ErrClearText is the refusal to send a password: see AdminConfig.AllowClearText.
	ErrClearText = ldapconn.ErrClearText
	// ErrInvalid marks an argument that was refused before anything was changed.
	ErrInvalid = errors.New("invalid argument")
	// ErrExists marks a UUID that is in use, or a naming context that has another NCE.
	ErrExists = errors.New("already exists")
	// ErrHasFSLs is why an FSN cannot be deleted (RFC 7532 5.1.2).
	ErrHasFSLs = errors.New("the FSN still has FSLs")
	// ErrAmbiguous marks an NSDB with several NCEs or naming contexts to choose from.
	ErrAmbiguous = errors.New("name the NCE to use")
	// ErrNoSchema marks an NSDB that does not know the FedFS schema.
	ErrNoSchema = errors.New("the server lacks the FedFS schema")
	// ErrWrongSchema marks a 389 Directory Server that was given OpenLDAP's form of the schema.
	ErrWrongSchema = errors.New("the server cannot compare UUIDs in the form of the schema that it has")
	// ErrReadOnly marks a change that must be made at another server, which Error.Target may name.
	ErrReadOnly = errors.New("changes do not follow referrals; make this one at the target")
	// ErrListLimit marks a server that will not look through all FSNs for this login.
	ErrListLimit = errors.New("the server limits how many entries a search may look at")
)

// AdminConfig describes an Admin. NSDB and Params are required.
type AdminConfig struct {
	NSDB NSDBName
	// Params is as in Config. It is also asked about the targets of LDAP referrals.
	Params func(NSDBName) (NSDBParams, bool)
	// BindDN and Password are for a simple bind. Without them the Admin is anonymous.
	// They go to NSDB alone (RFC 7532 6), so only reads follow referrals.
	BindDN, Password string
	// Login takes the place of BindDN and Password, and likewise goes to NSDB alone.
	Login Login
	// LookUp is as in Config.
	LookUp LookUp
	// AllowClearText lets the password go without TLS to an address that is not loopback.
	AllowClearText bool
	// NCE is the DN of the container to work in. Empty means all that the NSDB has, and
	// for a new FSN its only one.
	NCE string
	// Timeout limits each step. Zero means 30 s.
	Timeout time.Duration
	// Logger hears of skipped entries. Nil means no log.
	Logger *zap.Logger
}

// Admin performs the administrator's operations of RFC 7532 5.1 on one NSDB. It is
// safe for concurrent use, and caches no filesets.
type Admin struct {
	client *client
	name   NSDBName
	nce    string

	changed atomic.Bool
}

// NewAdmin connects and binds. The Admin must be closed.
func NewAdmin(ctx context.Context, cfg AdminConfig) (*Admin, error) {
	if (cfg.BindDN == "") != (cfg.Password == "") {
		// Servers take a name without a password for an anonymous bind (RFC 4513 5.1.2).
		return nil, fmt.Errorf("%w: a bind needs both a DN and a password", ErrInvalid)
	}
	own := login{cfg.Login, cfg.Password, cfg.AllowClearText}
	if cfg.BindDN != "" && cfg.Login != (Login{}) {
		return nil, fmt.Errorf("%w: there are two logins", ErrInvalid)
	} else if cfg.BindDN != "" {
		own.BindDN = cfg.BindDN
	}
	_, err := ldapconn.ParseDN(cfg.NCE)
	if err = cmp.Or(err, cfg.Login.Check()); err != nil {
		return nil, fmt.Errorf("%w: %w", ErrInvalid, err)
	}
	if cfg.Timeout <= 0 {
		cfg.Timeout = defaultAdminTimeout
	}
	a := &Admin{client: newClient(cfg.Params, cfg.LookUp, cfg.Timeout, cfg.Logger), name: cfg.NSDB, nce: cfg.NCE}
	a.client.login = func(name NSDBName) login { return map[NSDBName]login{cfg.NSDB: own}[name] }
	if err := a.write(ctx, func(context.Context, *ldapconn.Conn) error { return nil }); err != nil {
		a.Close()
		return nil, err
	}
	return a, nil
}

// Close closes the connections.
func (a *Admin) Close() { a.client.close() }

// write makes one request that must not follow a referral.
func (a *Admin) write(ctx context.Context, r request) error {
	n, err := a.client.nsdb(a.name)
	if err != nil {
		return err
	}
	err = n.use(ctx, func() error { return n.write(ctx, r) })
	if result, ok := errors.AsType[*ldapconn.ResultError](err); ok && result.Code == ldapconn.Referral {
		return notFollowed(a.name, result.URLs, ErrReadOnly)
	}
	return err
}

// Changed reports whether a has changed the NSDB. An update that finds all as wanted does not.
func (a *Admin) Changed() bool { return a.changed.Load() }

func (a *Admin) change(ctx context.Context, r request) error {
	err := a.write(ctx, r)
	if err == nil {
		a.changed.Store(true)
	}
	return err
}

func (a *Admin) add(ctx context.Context, dn string, attributes []ldapconn.Attribute) error {
	err := a.change(ctx, func(ctx context.Context, conn *ldapconn.Conn) error { return conn.Add(ctx, dn, attributes) })
	return a.explain(err, ldapconn.EntryAlreadyExists, fmt.Errorf("%s %w", dn, ErrExists))
}

func (a *Admin) modify(ctx context.Context, dn string, add, replace []ldapconn.Attribute) error {
	if len(add)+len(replace) == 0 {
		return nil
	}
	return a.change(ctx, func(ctx context.Context, conn *ldapconn.Conn) error { return conn.Modify(ctx, dn, add, replace) })
}

func (a *Admin) delete(ctx context.Context, dn string) error {
	return a.change(ctx, func(ctx context.Context, conn *ldapconn.Conn) error { return conn.Delete(ctx, dn) })
}

// explain gives err a plainer cause if it has the given result code.
func (a *Admin) explain(err error, code ldapconn.Code, cause error) error {
	if ldapconn.HasCode(err, code) {
		return &Error{Status: ErrLDAP, NSDB: a.name, LDAPCode: uint32(code), Err: cause}
	}
	return err
}

// here fails if a referral has led to another NSDB.
func (a *Admin) here(at NSDBName) error {
	if at != a.name {
		return &Error{Status: ErrNotFollowed, NSDB: a.name, Target: at, Err: ErrReadOnly}
	}
	return nil
}

// locate finds an FSN in the NCEs that the Admin works in.
func (a *Admin) locate(ctx context.Context, id uuid.UUID, scope ldapconn.Scope) (located, error) {
	if a.nce == "" {
		return a.client.locate(ctx, FSN{UUID: id, NSDB: a.name}, scope)
	}
	n, err := a.client.nsdb(a.name)
	if err != nil {
		return located{}, err
	}
	return n.locateIn(ctx, []NCE{{DN: a.nce, NSDB: a.name}}, id, scope)
}

// locateToWrite is locate for an FSN that is about to be changed.
func (a *Admin) locateToWrite(ctx context.Context, id uuid.UUID, scope ldapconn.Scope) (located, error) {
	l, err := a.locate(ctx, id, scope)
	if err != nil {
		return l, err
	}
	return l, a.here(l.base.nsdb)
}

// containers returns the NCEs that the Admin works in, as they are now.
func (a *Admin) containers(ctx context.Context) (*nsdb, *containers, error) {
	n, err := a.client.nsdb(a.name)
	if err != nil {
		return nil, nil, err
	}
	if a.nce != "" {
		return n, &containers{nces: []NCE{{DN: a.nce, NSDB: a.name}}}, nil
	}
	list, err := n.containersSince(ctx, time.Now())
	return n, list, err
}
