package manage

import (
	"slices"

	"github.com/fedgate/fedgate/internal/manage/edit"
	"github.com/fedgate/fedgate/internal/namespace"
	"github.com/fedgate/fedgate/internal/rpc/gss"
)

// SetCaselessRealms holds from the next call on.
func (m *Manager) SetCaselessRealms(realms gss.CaselessRealms) { m.caseless.Store(&realms) }

// CaselessRealms returns those in which letter case does not tell users apart.
func (m *Manager) CaselessRealms() gss.CaselessRealms {
	if realms := m.caseless.Load(); realms != nil {
		return *realms
	}
	return nil
}

// Principal returns the caller whom Kerberos has proved. All spellings of an account are one Person.
func (m *Manager) Principal(name string) namespace.Author {
	realms := m.CaselessRealms()
	by := namespace.Author{Who: name, Person: realms.Fold(name), Caller: &namespace.Caller{}}
	if edit.IsPrincipal(name) { // a KDC can issue "user:root@REALM" too
		by.Caller.Names = []string{name}
	}
	if len(realms) > 0 {
		by.Caller.Names = append(by.Caller.Names, slices.DeleteFunc(m.ns.Spellings(name), func(other string) bool {
			return !edit.IsPrincipal(other) || !realms.Same(name, other)
		})...)
	}
	return by
}
