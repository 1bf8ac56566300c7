// Package client tests "fedgate client" under a real kernel, with automount and mount.nfs.
package client
