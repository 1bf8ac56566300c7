// Package e2e holds the tests that put the real fedgate program before clients and
// decoders that are not ours, above all the Linux kernel. See docs/internals/testing.md.
package e2e
