package resolver

import (
	"github.com/fedgate/fedgate/internal/fedfs"
)

type (
	// FSN names a fileset: a UUID, and the NSDB that holds it (RFC 7532 2.7).
	FSN = fedfs.FSN
	// NSDBName is the canonical host name and port of an NSDB.
	NSDBName = fedfs.NSDBName
	// NSDBParams says how to connect to an NSDB (RFC 7533 4).
	NSDBParams = fedfs.NSDBParams
	// Fileset is what an NSDB holds under an FSN.
	Fileset = fedfs.Fileset
	// FSL is one NFS location of a fileset (RFC 7532 2.8).
	FSL = fedfs.FSL
	// Info is what an FSL says for fs_locations_info.
	Info = fedfs.Info
	// Location is a path on a file server.
	Location = fedfs.Location
	// Notes is the free text on an FSN or an FSL.
	Notes = fedfs.Notes
	// Annotation is a key and a value (RFC 7532 4.2.1.6).
	Annotation = fedfs.Annotation
)

// ParseNSDBName reads HOST[:PORT], also after ldap:// or ldaps://. The scheme is no part of a name: see NSDBParams.
func ParseNSDBName(text string) (NSDBName, error) { return fedfs.ParseNSDBName(text) }

// ParseLocation reads host:/path, [v6]:/path or an NFS URI.
func ParseLocation(text string) (Location, error) { return fedfs.ParseLocation(text) }

// DefaultInfo returns the values that RFC 7532 5.1.3.2 recommends.
func DefaultInfo() Info { return fedfs.DefaultInfo() }
