// Package group checks gateways that share a real etcd, and backups.
package group
