// Package manual tests the README and the pages under docs: it reads their commands
// and configuration files, and follows them to the letter with real programs.
package manual
