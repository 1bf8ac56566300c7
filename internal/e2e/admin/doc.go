// Package admin checks the admin RPC against peers that are not ours, who may call it, and
// the audit log.
package admin
