// Package sections holds the measurements of `make bench`, which bench/compare runs
// one at a time. They have the form of tests because internal/lab, which starts the
// gateway, slapd and the guest, works for tests alone. A plain go test runs none of
// them, and none fails for being slow.
package sections
