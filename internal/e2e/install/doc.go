// Package install checks the ways to get fedgate running: the packages, make run and make deps.
package install
