package control

import (
	"context"
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"time"

	"github.com/google/uuid"
)

// Two routes carry a backup as it is, not as JSON. Neither changes the gateway.
const (
	backupRoute = "backup"
	// uploadRoute checks a backup and keeps it for Restore; verifyRoute only checks it.
	uploadRoute = "backup/upload"
	verifyRoute = "backup/verify"

	warningHeader = "Fedgate-Warning"
	// maxBackupBytes is far above what fits in memory, at some 200 bytes for a junction.
	maxBackupBytes = 16 << 30
)

// Restore replaces everything with the backup that was uploaded last.
var Restore = Route[RestoreRequest, None]{Name: "restore", Changes: true}

// RestoreRequest names a backup by the SHA256 of its BackupInfo.
type RestoreRequest struct {
	SHA256 string `json:"sha256"`
	// Force allows a namespace that is in use to be replaced.
	Force bool `json:"force,omitempty"`
}

// BackupInfo describes a backup that has been checked.
type BackupInfo struct {
	// SHA256 is the hash of the whole file, in hexadecimal.
	SHA256    string    `json:"sha256"`
	Namespace uuid.UUID `json:"namespace"`
	// Changed is the time of the last change that it holds.
	Changed     time.Time `json:"changed"`
	Directories int       `json:"directories"`
	Junctions   int       `json:"junctions"`
}

// HandleBackup serves Client.Backup with f.
func HandleBackup(s *Server, f func(context.Context) (io.ReadCloser, Warnings, error)) {
	s.Mount("POST /v1/"+backupRoute, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		content, warnings, err := f(r.Context())
		if err != nil {
			writeError(w, s.cfg.Explain(err))
			return
		}
		defer func() { _ = content.Close() }()
		w.Header().Set("Content-Type", "application/octet-stream")
		w.Header()[warningHeader] = warnings.Warnings
		if _, err := io.Copy(w, content); err != nil {
			panic(http.ErrAbortHandler) // so that the caller sees no proper end
		}
	}))
}

// HandleUpload serves Client.Upload with f.
func HandleUpload(s *Server, f func(ctx context.Context, backup io.Reader, onlyCheck bool) (BackupInfo, error)) {
	for _, name := range []string{uploadRoute, verifyRoute} {
		s.Mount("POST /v1/"+name, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			body := http.MaxBytesReader(w, r.Body, maxBackupBytes)
			info, err := f(r.Context(), body, name == verifyRoute)
			if err != nil {
				_, _ = io.Copy(io.Discard, body) // a caller that is still sending would miss the answer
				writeError(w, s.cfg.Explain(err))
				return
			}
			writeJSON(w, http.StatusOK, info)
		}))
	}
}

// Backup passes a backup of the gateway to receive.
func (c *Client) Backup(ctx context.Context, receive func(io.Reader) error) (w Warnings, err error) {
	err = c.postRaw(ctx, backupRoute, nil, func(reply *http.Response) error {
		w.Warnings = reply.Header.Values(warningHeader)
		return receive(reply.Body)
	})
	return w, err
}

// Upload has the gateway check a backup and, unless onlyCheck, keep it for Restore.
func (c *Client) Upload(ctx context.Context, backup io.Reader, onlyCheck bool) (info BackupInfo, err error) {
	name := uploadRoute
	if onlyCheck {
		name = verifyRoute
	}
	err = c.postRaw(ctx, name, io.NopCloser(backup), func(reply *http.Response) error { return decode(json.NewDecoder(reply.Body), &info) })
	return info, err
}

func (c *Client) postRaw(ctx context.Context, name string, body io.Reader, read func(*http.Response) error) error {
	call, err := http.NewRequestWithContext(ctx, http.MethodPost, "http://fedgate/v1/"+name, body)
	if err != nil {
		return err
	}
	reply, err := c.http.Do(call)
	if err != nil {
		return errors.Unwrap(err) // the made-up URL would only confuse
	}
	defer func() { _ = reply.Body.Close() }()
	if reply.StatusCode == http.StatusOK {
		return read(reply)
	}
	var f frame[None]
	if err := json.NewDecoder(reply.Body).Decode(&f); err != nil || f.Error == nil {
		return errors.New("the gateway answered " + reply.Status)
	}
	return f.Error
}
