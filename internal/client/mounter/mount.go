package mounter

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"strconv"
	"time"

	"github.com/fedgate/fedgate/internal/client/lookup"
	"github.com/fedgate/fedgate/internal/fedfs"
	"github.com/fedgate/fedgate/internal/mountopt"
	"github.com/fedgate/fedgate/internal/nfs/nfsclient"
	"github.com/fedgate/fedgate/internal/nfs/nfsproto"
	"github.com/fedgate/fedgate/internal/rpc/oncrpc"
)

// NFSHelper is run directly: mount(8) would leave it behind when time runs out.
const NFSHelper = "/sbin/mount.nfs"

const (
	// probeTimeout leaves room for one lost packet.
	probeTimeout = 3 * time.Second
	// attemptTimeout is for a server that answers and then stalls. The kernel waits three minutes.
	attemptTimeout = 30 * time.Second
	mountTimeout   = 90 * time.Second
)

// Job is one junction to mount.
type Job struct {
	lookup.Request
	// Dir is absolute, and has no symbolic links.
	Dir string
	// Warn is told of what goes wrong without failing the job.
	Warn func(error)
}

func (j Job) warnIf(err error) {
	if err != nil {
		j.Warn(err)
	}
}

// Preview returns what Run would try, and changes nothing.
func (j Job) Preview(ctx context.Context) ([]Attempt, error) {
	result, err := j.ask(ctx)
	if err != nil {
		return nil, err
	}
	return Plan(j.Request, result.Answer)
}

// Run asks and mounts. It leaves a directory alone that has this junction already, which
// "mount -a" cannot tell from the mount table.
func (j Job) Run(ctx context.Context) error {
	if j.IsMounted() {
		return nil
	}
	if os.Geteuid() != 0 {
		return errors.New("only root can mount; --dry-run shows what it would")
	}
	if err := j.checkFree(); err != nil {
		return err
	}
	result, err := j.Ask(ctx)
	if err != nil {
		return err
	}
	return j.Mount(ctx, result)
}

// Ask looks the junction up, and remembers the answer.
func (j Job) Ask(ctx context.Context) (lookup.Result, error) {
	result, err := j.ask(ctx)
	if err == nil {
		j.warnIf(lookup.SystemMemory.Note(j.Source, result))
	}
	return result, err
}

func (j Job) ask(ctx context.Context) (lookup.Result, error) {
	result, err := lookup.SystemMemory.Ask(ctx, j.Request)
	if result.Outage != nil {
		j.Warn(fmt.Errorf("could not ask for %s, so the answer of %s is used:\n%w", j.Source, result.At.Format(time.DateTime), result.Outage))
	}
	return result, err
}

// Mount tries the locations of an answer in order. Those that are silent come last.
func (j Job) Mount(ctx context.Context, result lookup.Result) error {
	queue, err := Plan(j.Request, result.Answer)
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, mountTimeout)
	defer cancel()
	var failures error
	for i, count := 0, len(queue); i < len(queue) && ctx.Err() == nil; i++ {
		attempt := queue[i]
		if count > 1 && i < count && attempt.isSilent(ctx) {
			j.Warn(fmt.Errorf("%s does not answer, so it is tried last", attempt.Location.Server))
			queue = append(queue, attempt) // it may only be slow, or not speak TCP
		} else if err := attempt.run(ctx, j.Dir); err != nil {
			failures = errors.Join(failures, fmt.Errorf("%s: %w", attempt.Location, err))
		} else {
			j.warnIf(errors.Join(failures, j.record(attempt, result), lookup.SystemMemory.Used(j.Source, result)))
			return nil
		}
	}
	return fmt.Errorf("no location of %s could be mounted:\n%w", j.Source, cmp.Or(failures, ctx.Err()))
}

// isSilent reports whether the server leaves a NULL call or a handshake unanswered. Any
// refusal is an answer, and mount.nfs soon learns what it means.
func (a Attempt) isSilent(ctx context.Context) bool {
	ctx, cancel := context.WithTimeout(ctx, probeTimeout)
	defer cancel()
	address := net.JoinHostPort(a.Location.Server.Host(), strconv.Itoa(int(cmp.Or(a.Options.Port(), fedfs.NFSPort))))
	ask := callNull
	if a.Options.Transport() != oncrpc.Clear {
		ask = nfsclient.Handshake
	}
	err := ask(ctx, address)
	failure, ok := errors.AsType[net.Error](err)
	return ok && failure.Timeout() || errors.Is(err, oncrpc.ErrHandshake) // which Linux tries again without end
}

func callNull(ctx context.Context, address string) error {
	rpc, err := oncrpc.Dial(ctx, address, oncrpc.ClientConfig{Program: nfsproto.Program, Version: nfsproto.Version})
	if err == nil {
		defer rpc.Close()
		_, err = rpc.Call(ctx, 0, nil)
	}
	return err
}

func (a Attempt) run(ctx context.Context, dir string) error {
	ctx, cancel := context.WithTimeout(ctx, attemptTimeout)
	defer cancel()
	// By default mount.nfs tries a server that refuses it for two minutes.
	options := a.Options.With(mountopt.MustParse("retry=0"))
	cmd := exec.CommandContext(ctx, NFSHelper, a.device(), dir, "-n", "-o", options.String())
	cmd.WaitDelay = time.Second // an rpc.statd that it starts may keep its output open
	output, err := cmd.CombinedOutput()
	switch {
	case cmd.ProcessState != nil && cmd.ProcessState.Success():
		return nil
	case errors.Is(err, os.ErrNotExist):
		return fmt.Errorf("%s is missing; install nfs-common", NFSHelper)
	case errors.Is(ctx.Err(), context.DeadlineExceeded):
		return errors.New("it did not answer in time")
	case len(output) > 0:
		return errors.New(string(bytes.TrimSpace(output)))
	}
	return err
}
