package lab

import (
	"bytes"
	"errors"
	"fmt"
	"os/exec"
	"regexp"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"
)

// pipeDelay is how long the children of a finished program may keep its output open.
const pipeDelay = 2 * time.Second

// Result is what a program left behind.
type Result struct {
	Stdout, Stderr string
	// Status is the exit status, or -1 if a signal ended the program.
	Status int
}

func (r Result) String() string {
	return fmt.Sprintf("exit status %d\n%s%s", r.Status, r.Stdout, r.Stderr)
}

// Command is exec.Command for a program that Program finds.
func Command(program string, args ...string) *exec.Cmd {
	return exec.Command(Program(program), args...)
}

// Run runs a program that must succeed, and returns its standard output.
func Run(t testing.TB, program string, args ...string) string {
	t.Helper()
	return Output(t, Command(program, args...))
}

// Output is Run for a prepared command.
func Output(t testing.TB, cmd *exec.Cmd) string {
	t.Helper()
	result := Try(t, cmd)
	if result.Status != 0 {
		t.Fatalf("%v: %v", cmd, result)
	}
	return result.Stdout
}

// Try runs a command that may fail, but must end.
func Try(t testing.TB, cmd *exec.Cmd) Result {
	t.Helper()
	var stdout, stderr bytes.Buffer
	cmd.Stdout, cmd.Stderr = &stdout, &stderr
	status := Start(t, cmd).Wait(t)
	return Result{stdout.String(), stderr.String(), status}
}

// Process is a running program.
type Process struct {
	cmd  *exec.Cmd
	log  syncBuffer
	done chan struct{}
}

// Start starts a command, and kills it and its children when the test ends. Output
// that cmd does not send elsewhere goes to the Log, which a failed test prints.
func Start(t testing.TB, cmd *exec.Cmd) *Process {
	t.Helper()
	p, err := Spawn(cmd)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if err := p.Kill(); err != nil {
			t.Error(err)
		}
		if log := p.Log(); t.Failed() && log != "" {
			t.Logf("output of %v:\n%s", cmd, Tail(log))
		}
	})
	return p
}

// Spawn is Start for a program that outlives a test. The caller must Kill it.
func Spawn(cmd *exec.Cmd) (*Process, error) {
	p := &Process{cmd: cmd, done: make(chan struct{})}
	if cmd.Stdout == nil {
		cmd.Stdout = &p.log
	}
	if cmd.Stderr == nil {
		cmd.Stderr = &p.log
	}
	if cmd.SysProcAttr == nil {
		cmd.SysProcAttr = new(syscall.SysProcAttr)
	}
	cmd.SysProcAttr.Setpgid = true
	dieWithParent(cmd.SysProcAttr)
	cmd.WaitDelay = pipeDelay
	if err := cmd.Start(); err != nil {
		return nil, fmt.Errorf("%v: %w", cmd, err)
	}
	go func() {
		_ = cmd.Wait() // the outcome is in ProcessState
		close(p.done)
	}()
	return p, nil
}

// PID returns the process's id.
func (p *Process) PID() int { return p.cmd.Process.Pid }

// Log returns the output so far.
func (p *Process) Log() string { return p.log.String() }

// Note adds to the Log a line that the program sent elsewhere.
func (p *Process) Note(line string) { _, _ = fmt.Fprintln(&p.log, line) }

// Exited reports whether the program has ended.
func (p *Process) Exited() bool {
	select {
	case <-p.done:
		return true
	default:
		return false
	}
}

// Await waits for the Log to match a regular expression, and returns the match and
// its groups. It fails the test at once if the program ends first.
func (p *Process) Await(t testing.TB, pattern string) (match []string) {
	t.Helper()
	re := regexp.MustCompile(pattern)
	Eventually(t, func() error {
		t.Helper()
		exited := p.Exited() // before reading, so that its last words count
		if match = re.FindStringSubmatch(p.Log()); match != nil {
			return nil
		}
		if exited {
			t.Fatalf("%v ended (%v) without printing %#q", p.cmd, p.cmd.ProcessState, pattern)
		}
		return fmt.Errorf("%v has not printed %#q", p.cmd, pattern)
	})
	return match
}

// Signal sends a signal to the program.
func (p *Process) Signal(t testing.TB, signal syscall.Signal) {
	t.Helper()
	if err := p.cmd.Process.Signal(signal); err != nil {
		t.Fatalf("%v: %v", p.cmd, err)
	}
}

// Wait waits for the program to end, and returns its status as in Result.
func (p *Process) Wait(t testing.TB) int {
	t.Helper()
	select {
	case <-p.done:
	case <-time.After(Patience):
		t.Fatalf("%v: still running after %v", p.cmd, Patience)
	}
	return p.cmd.ProcessState.ExitCode()
}

// Kill ends the program and its children without warning, and waits for that.
func (p *Process) Kill() error {
	if p.Exited() {
		return nil
	}
	if err := syscall.Kill(-p.PID(), syscall.SIGKILL); err != nil && !errors.Is(err, syscall.ESRCH) {
		return fmt.Errorf("killing %v: %w", p.cmd, err)
	}
	select {
	case <-p.done:
		return nil
	case <-time.After(Patience):
		return fmt.Errorf("%v is stuck in the kernel", p.cmd)
	}
}

// Tail returns as much of the end of a log as is useful in a test's report.
func Tail(log string) string {
	const most = 200
	lines := strings.SplitAfter(log, "\n")
	if cut := len(lines) - most; cut > 0 {
		return fmt.Sprintf("(%d lines left out)\n%s", cut, strings.Join(lines[cut:], ""))
	}
	return log
}

// syncBuffer can be read while a program writes to it.
type syncBuffer struct {
	mu   sync.Mutex
	text strings.Builder
}

func (b *syncBuffer) Write(data []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.Write(data)
}

func (b *syncBuffer) String() string {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.String()
}
