package control

import (
	"context"
	"encoding/json"
	"io"
	"net/http"
	"reflect"

	"github.com/fedgate/fedgate/internal/failure"
	"github.com/fedgate/fedgate/internal/manage"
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

func (s *Server) routeBackups(m *manage.Manager) {
	s.handle(Endpoint{Name: backupRoute, Needs: adminAll, Request: reflect.TypeFor[None]()}, func(w http.ResponseWriter, r *http.Request) {
		content, warnings, err := m.Backup(r.Context())
		if err != nil {
			writeError(w, failure.Of(err))
			return
		}
		defer func() { _ = content.Close() }()
		w.Header().Set("Content-Type", "application/octet-stream")
		w.Header()[warningHeader] = warnings.Warnings
		if _, err := io.Copy(w, content); err != nil {
			panic(http.ErrAbortHandler) // so that the caller sees no proper end
		}
	})
	for _, name := range []string{uploadRoute, verifyRoute} {
		s.handle(Endpoint{Name: name, Needs: adminAll, Response: reflect.TypeFor[manage.BackupInfo]()}, func(w http.ResponseWriter, r *http.Request) {
			body := http.MaxBytesReader(w, r.Body, maxBackupBytes)
			info, err := m.Upload(r.Context(), body, name == verifyRoute)
			if err != nil {
				_, _ = io.Copy(io.Discard, body) // a caller that is still sending would miss the answer
				writeError(w, failure.Of(err))
				return
			}
			writeJSON(w, http.StatusOK, info)
		})
	}
}

// Backup passes a backup of the gateway to receive.
func (c *Client) Backup(ctx context.Context, receive func(io.Reader) error) (w manage.Result, err error) {
	err = c.post(ctx, backupRoute, nil, func(reply *http.Response) error {
		w.Warnings = reply.Header.Values(warningHeader)
		return receive(reply.Body)
	})
	return w, err
}

// Upload has the gateway check a backup and, unless onlyCheck, keep it for Restore.
func (c *Client) Upload(ctx context.Context, backup io.Reader, onlyCheck bool) (info manage.BackupInfo, err error) {
	name := uploadRoute
	if onlyCheck {
		name = verifyRoute
	}
	err = c.post(ctx, name, io.NopCloser(backup), func(reply *http.Response) error { return decode(json.NewDecoder(reply.Body), &info) })
	return info, err
}
