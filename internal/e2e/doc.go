// Package e2e holds, in a package for each subject, the tests that put the real fedgate
// program before clients and servers that are not ours, above all the Linux kernel.
// See docs/internals/testing.md.
package e2e
