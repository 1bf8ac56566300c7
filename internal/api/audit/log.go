// Package audit keeps the record of who changed what, and of who was refused: a file
// with one JSON object to a line.
package audit

import (
	"bytes"
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"strings"
	"sync"
	"syscall"
	"time"

	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"

	"github.com/fedgate/fedgate/internal/manage/edit"
)

const (
	// MaxText is the most of a request, an item or an error that one line holds. The
	// longest path fits with room to spare.
	MaxText = 16 << 10
	// maxBacklog bounds the lines that wait in memory while the file cannot be written.
	maxBacklog = 16 << 20
	retryEvery = 5 * time.Second
	// usualLine is room enough for most items.
	usualLine = 320
)

// ErrUnwritable marks a failure to write the file.
var ErrUnwritable = errors.New("the audit log cannot be written")

// Call is what someone asked for.
type Call struct {
	Via     string // the way in
	Who     string // only what was proved
	Person  string // the principal, the token, or the user who logged in
	From    string
	Action  string
	Request string
}

// OK is the result of a change that was made.
const OK = "ok"

// User names a local user in Call.Who.
func User(uid uint32) string { return fmt.Sprintf("uid %d", uid) }

func (c Call) fields(more ...zap.Field) []zap.Field {
	return append([]zap.Field{
		text("via", c.Via), text("who", c.Who), text("person", c.Person), text("from", c.From), text("action", c.Action), text("request", c.Request),
	}, more...)
}

// text returns a field that is cut to MaxText, or left out if it is empty. A secret that was typed in the
// wrong place stays out.
func text(key, value string) zap.Field {
	switch value = edit.WithoutSecrets(value); {
	case value == "":
		return zap.Skip()
	case len(value) > MaxText:
		value = strings.ToValidUTF8(value[:MaxText], "") + "..."
	}
	return zap.String(key, value)
}

// Config is what Open needs.
type Config struct {
	Path string
	// Logger hears of failures to write the file.
	Logger *zap.Logger
}

// Log is an audit log. It opens its file for each write, so the file may be renamed,
// emptied or removed at any time. It is safe for concurrent use.
type Log struct {
	cfg       Config
	encoder   zapcore.Encoder
	strangers strangers
	stop      chan struct{}
	worker    sync.WaitGroup

	// mu orders the writes, so it is held across them, though not across a sync.
	mu      sync.Mutex
	backlog []byte
	lost    int // lines that did not fit the backlog
}

// Open makes the file if it is missing. The Log must be closed.
func Open(cfg Config) (*Log, error) {
	l := &Log{cfg: cfg, stop: make(chan struct{}), encoder: zapcore.NewJSONEncoder(zapcore.EncoderConfig{
		TimeKey: "time", EncodeTime: zapcore.RFC3339NanoTimeEncoder, MessageKey: "event",
	})}
	f, err := l.open()
	if err == nil {
		err = f.Close()
	}
	// A full disk stops changes, but must not keep the gateway from serving.
	if err != nil && !errors.Is(err, syscall.ENOSPC) && !errors.Is(err, syscall.EDQUOT) {
		return nil, fmt.Errorf("%w: %w", ErrUnwritable, err)
	}
	if endsInMidLine(cfg.Path) {
		l.backlog = []byte("\n") // or the next line would be spoiled too
	}
	l.worker.Go(l.run)
	return l, nil
}

// endsInMidLine reports whether a crash cut the last write short.
func endsInMidLine(path string) bool {
	info, err := os.Stat(path)
	if err != nil || !info.Mode().IsRegular() || info.Size() == 0 {
		return false
	}
	f, err := os.Open(path)
	if err != nil {
		return false
	}
	defer func() { _ = f.Close() }()
	var last [1]byte
	_, err = f.ReadAt(last[:], info.Size()-1)
	return err == nil && last[0] != '\n'
}

func (l *Log) run() {
	retry, sum := time.NewTicker(retryEvery), time.NewTicker(strangerPeriod)
	defer retry.Stop()
	defer sum.Stop()
	for {
		select {
		case <-retry.C:
			_ = l.write(nil, keep) // it has been logged
		case <-sum.C:
			_ = l.write(l.sumUpStrangers(), keep)
		case <-l.stop:
			return
		}
	}
}

// Close writes what is pending. What the file does not take goes to the Logger.
func (l *Log) Close() {
	close(l.stop)
	l.worker.Wait()
	if l.write(l.sumUpStrangers(), keep) != nil {
		l.mu.Lock()
		backlog, lost := l.backlog, l.lost
		l.mu.Unlock()
		// As one message, since that log may be sampled.
		l.cfg.Logger.Error("these lines are missing from the audit log", zap.ByteString("lines", backlog), zap.Int("lost", lost))
	}
}

// Change is a change that has begun.
type Change struct {
	log  *Log
	id   zap.Field
	call Call
}

// Begin records a change before it is made, durably, so that not even a crash leaves
// one unrecorded. If it fails, the change must not be made. End follows in any case.
func (l *Log) Begin(call Call) (*Change, error) {
	c := &Change{l, zap.String("id", rand.Text()[:12]), call}
	return c, l.write(l.line(nil, "begin", call.fields(c.id)), durable)
}

// Items records the parts of a change that have been made. If it fails, the lines
// wait in memory, and no further part should be made.
func (c *Change) Items(items ...string) error {
	call := c.call
	call.Request = ""
	lines, fields := make([]byte, 0, usualLine*len(items)), call.fields(c.id, zap.Skip())
	for _, item := range items {
		fields[len(fields)-1] = text("item", item)
		lines = c.log.line(lines, "item", fields)
	}
	return c.log.write(lines, keep)
}

// End records how the change ended: a word for programs, and for a failure, its reason.
func (c *Change) End(result, reason string) {
	_ = c.log.write(c.log.line(nil, "end", c.call.fields(c.id, text("result", result), text("error", reason))), keep)
}

// Refused records that a caller whose identity is known was not allowed to call.
func (l *Log) Refused(call Call, result, reason string) {
	_ = l.write(l.line(nil, "refused", call.fields(text("result", result), text("error", reason))), keep)
}

// line appends one line to lines.
func (l *Log) line(lines []byte, event string, fields []zap.Field) []byte {
	buf, _ := l.encoder.EncodeEntry(zapcore.Entry{Time: time.Now().UTC(), Message: event}, fields) // JSON cannot fail
	defer buf.Free()
	return append(lines, buf.Bytes()...)
}

type writeMode int

const (
	keep    writeMode = iota // lines that cannot be written go to the backlog
	durable                  // lines are synced, or given up
)

// write appends the backlog and then lines to the file.
func (l *Log) write(lines []byte, mode writeMode) error {
	f, err := l.writeInOrder(lines, mode)
	if f != nil {
		if err == nil && mode == durable {
			if err = f.Sync(); errors.Is(err, syscall.EINVAL) {
				err = nil // a pipe or a terminal
			}
		}
		err = errors.Join(err, f.Close())
	}
	if err != nil {
		l.cfg.Logger.Error("the audit log cannot be written, so changes are refused", zap.Error(err))
		return fmt.Errorf("%w: %w", ErrUnwritable, err)
	}
	return nil
}

// writeInOrder returns the file if it opened it.
func (l *Log) writeInOrder(lines []byte, mode writeMode) (*os.File, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	all := l.backlog
	if l.lost > 0 {
		all = l.line(all, "lost", []zap.Field{zap.Int("count", l.lost)})
	}
	if len(all) > 0 {
		all = append(all, lines...)
	} else if all = lines; len(all) == 0 {
		return nil, nil
	}
	f, err := l.open()
	if err == nil {
		err = appendWhole(f, all)
	}
	switch {
	case err == nil:
		l.backlog, l.lost = nil, 0
	case mode == durable:
	case len(l.backlog)+len(lines) <= maxBacklog:
		l.backlog = append(l.backlog, lines...)
	default:
		l.lost += bytes.Count(lines, []byte("\n"))
	}
	return f, err
}

func (l *Log) open() (*os.File, error) {
	// O_NONBLOCK turns a FIFO that nothing reads into an error, where it would be a hang.
	return os.OpenFile(l.cfg.Path, os.O_WRONLY|os.O_APPEND|os.O_CREATE|syscall.O_NONBLOCK, 0o600)
}

// appendWhole takes back a write that a full disk cut short, so that the file never
// holds half a line.
func appendWhole(f *os.File, lines []byte) error {
	_ = f.SetWriteDeadline(time.Now().Add(retryEvery)) // only pipes have one
	n, err := f.Write(lines)
	if err != nil && n > 0 {
		if info, statErr := f.Stat(); statErr == nil {
			_ = f.Truncate(max(info.Size()-int64(n), 0)) // err is the one to tell
		}
	}
	return err
}
