// Package referral checks what NFS clients get from a gateway, above all the Linux kernel.
package referral
