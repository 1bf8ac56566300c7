package main

import (
	"context"
	"fmt"
	"os"

	"golang.org/x/term"

	"github.com/fedgate/fedgate/internal/textfile"
)

// readPassword returns the one line in a file, or on standard input for "-".
func readPassword(file string) (string, error) {
	if file == "-" {
		return textfile.PasswordFrom(file, os.Stdin)
	}
	return textfile.Password(file)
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
