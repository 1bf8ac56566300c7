package peer

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"os/user"
	"strings"
	"time"

	"github.com/fedgate/fedgate/internal/api/audit"
	"github.com/fedgate/fedgate/internal/manage/edit"
	"github.com/fedgate/fedgate/internal/namespace"
)

const lookUpTimeout = 5 * time.Second

// Self returns this process.
func Self() Process { return Process{UID: uint32(os.Geteuid()), login: loginOf("self")} }

func loginOf(pid string) (uid uint32) {
	text, _ := os.ReadFile("/proc/" + pid + "/loginuid")
	if _, err := fmt.Sscan(string(text), &uid); err != nil {
		return noLogin
	}
	return uid
}

// IsOwner reports whether p runs as root or as our own user.
func (p Process) IsOwner() bool { return p.UID == 0 || int(p.UID) == os.Geteuid() }

// Author names p for the history and, unless it is the owner, for grants: each user and group by
// name and by number. It fails if names that may have grants could not be asked for.
func (p Process) Author(ctx context.Context) (namespace.Author, error) {
	// A process with no login uid may give itself any, so only the owner's is believed.
	person := p.UID
	if p.IsOwner() && p.login != noLogin {
		person = p.login
	}
	users, err := names(ctx, "passwd", []uint32{person})
	by := namespace.Author{Who: audit.User(p.UID), Person: edit.UserPrefix + users[0]}
	if p.IsOwner() {
		return by, nil
	}
	groups, err2 := names(ctx, "group", p.GIDs)
	by.Caller = &namespace.Caller{}
	for prefix, list := range map[string][]string{edit.UserPrefix: users, edit.GroupPrefix: groups} {
		for _, name := range list {
			by.Caller.Names = append(by.Caller.Names, prefix+name)
		}
	}
	return by, cmp.Or(err, err2)
}

// names returns the names that ids have in a database, and then the ids themselves. Without cgo, Go
// reads only the files in /etc, so getent is asked for the others: those of LDAP or SSSD.
func names(ctx context.Context, database string, ids []uint32) (found []string, err error) {
	var numbers, missing []string
	for _, id := range ids {
		number := fmt.Sprint(id)
		if name := inFiles(database, number); name != "" {
			found = append(found, name)
		} else {
			missing = append(missing, number)
		}
		numbers = append(numbers, number)
	}
	if len(missing) > 0 {
		out, failed := getent(ctx, database, missing...)
		if failed != nil && !errors.Is(failed, exec.ErrNotFound) {
			err = fmt.Errorf("asking getent for the caller's names in %s: %w", database, failed)
		}
		for line := range strings.Lines(string(out)) {
			name, _, _ := strings.Cut(line, ":")
			found = append(found, name)
		}
	}
	return append(found, numbers...), err
}

// getent returns the lines for those of the keys that exist.
func getent(ctx context.Context, database string, keys ...string) ([]byte, error) {
	ctx, cancel := context.WithTimeout(ctx, lookUpTimeout)
	defer cancel()
	out, err := exec.CommandContext(ctx, "getent", append([]string{database}, keys...)...).Output()
	const someUnknown = 2
	if exit, ok := errors.AsType[*exec.ExitError](err); ok && exit.ExitCode() == someUnknown {
		err = nil
	}
	return out, err
}

// Unknown reports whether a grant's name is that of a user or a group which this machine is known to lack.
// A number needs no entry.
func Unknown(ctx context.Context, grantee string) bool {
	kind, name, _ := strings.Cut(grantee, ":")
	database := map[string]string{edit.UserPrefix: "passwd", edit.GroupPrefix: "group"}[kind+":"]
	if database == "" || strings.Trim(name, "0123456789") == "" || strings.HasPrefix(name, "-") { // getent would take it for a flag
		return false
	}
	out, err := getent(ctx, database, name)
	return err == nil && len(out) == 0
}

func inFiles(database, id string) string {
	if database == "group" {
		g, _ := user.LookupGroupId(id)
		return cmp.Or(g, &user.Group{}).Name
	}
	u, _ := user.LookupId(id)
	return cmp.Or(u, &user.User{}).Username
}
