package main

import (
	"context"
	"fmt"
	"io"
	"os"
	"strings"

	"golang.org/x/term"
)

// maxPassword keeps a file that was named by mistake from being read whole, and sent.
const maxPassword = 4096

// readPassword returns the one line in a file, or on standard input for "-".
func readPassword(file string) (string, error) {
	in := os.Stdin
	if file != "-" {
		var err error
		if in, err = os.Open(file); err != nil {
			return "", err
		}
		defer in.Close()
	}
	text, err := io.ReadAll(io.LimitReader(in, int64(maxPassword+len("\r\n")+1)))
	if err != nil {
		return "", err
	}
	password := strings.TrimSuffix(strings.TrimSuffix(string(text), "\n"), "\r")
	if password == "" || len(password) > maxPassword || strings.Contains(password, "\n") {
		return "", fmt.Errorf("the password file %s must hold one line of 1 to %d bytes", file, maxPassword)
	}
	return password, nil
}

// askPassword prompts on the terminal.
func (a *app) askPassword(ctx context.Context, whose string) (string, error) {
	fd := int(os.Stdin.Fd())
	state, err := term.GetState(fd)
	if err != nil {
		return "", usagef("there is no terminal to ask for the password of %q; give --password-file", whose)
	}
	_, _ = fmt.Fprintf(a.stderr, "Password for %s: ", printable(whose))
	defer func() { _, _ = fmt.Fprintln(a.stderr) }()
	var password []byte
	done := make(chan error, 1)
	go func() { // a read cannot be interrupted, so after a signal it ends with the program
		var err error
		password, err = term.ReadPassword(fd)
		done <- err
	}()
	select {
	case err := <-done:
		return string(password), err
	case <-ctx.Done():
		_ = term.Restore(fd, state) // or the shell would be left without echo
		return "", context.Cause(ctx)
	}
}
