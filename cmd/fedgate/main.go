// Fedgate serves an NFSv4 namespace of directories and junctions, and administers it.
package main

import (
	"cmp"
	"context"
	"errors"
	"os"
	"os/signal"
	"path/filepath"
	"slices"
	"syscall"

	"github.com/fedgate/fedgate/internal/client/autofs"
	"github.com/fedgate/fedgate/internal/failure"
)

// The exit statuses.
const (
	exitFailure = 1
	exitUsage   = 2
)

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, stop) // a second signal ends the process at once
	if filepath.Base(os.Args[0]) == autofs.HelperName {
		os.Exit(runHelper(ctx, os.Args[1:]))
	}
	os.Exit(run(ctx, os.Args[1:]))
}

// runHelper is the program as mount(8) runs it, whose exit statuses differ from ours.
func runHelper(ctx context.Context, args []string) int {
	return map[int]int{exitUsage: 1, exitFailure: 32}[run(ctx, append([]string{"client", "mount"}, args...))]
}

func run(ctx context.Context, args []string) (status int) {
	stdout := &watchedFile{file: os.Stdout}
	a := &app{stdout: stdout, stderr: os.Stderr}
	root := a.rootCommand()
	root.SetArgs(args)
	cmd, err := root.ExecuteContextC(ctx)
	var failed *failure.Error
	if err != nil {
		failed, status = &failure.Error{Code: a.codeOf(err), Message: err.Error()}, exitFailure
		a.complain("fedgate", err.Error())
		if _, ok := errors.AsType[usageError](err); ok || !a.running {
			a.complain("fedgate", "see `"+cmd.CommandPath()+" --help`")
			failed.Code, status = codeUsage, exitUsage
			a.json = a.json || slices.Contains(args, "--json") // the flags after a bad one are not read
		}
	}
	// Help, or a backup on standard output, is followed by nothing.
	if a.json && (!stdout.used || a.document.open) {
		if err := a.document.end(stdout, failed); err != nil {
			a.complain("fedgate", err.Error())
			return cmp.Or(status, exitFailure)
		}
	}
	return status
}
