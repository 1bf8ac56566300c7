// Package limits checks that a gateway keeps serving, in bounded memory, while peers on
// loopback overrun its limits.
package limits
