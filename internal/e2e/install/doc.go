// Package install checks the ways to get fedgate running: go install, the packages, make run
// and make deps.
package install
