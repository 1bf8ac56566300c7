// Package nsdb checks filesets in a real LDAP server: their commands, their referrals, and
// what clients meet in an outage.
package nsdb
