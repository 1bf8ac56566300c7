package statuspage

import (
	"cmp"
	"fmt"
	"net/http"
	"strconv"

	"github.com/fedgate/fedgate/internal/manage"
	"github.com/fedgate/fedgate/internal/observe"
	"github.com/fedgate/fedgate/internal/pathname"
)

// pageChanges is fewer than pageRows, since each change lists its objects.
const pageChanges = 20

type historyView struct {
	// Path is as typed.
	Path    string
	Entries []manage.LogEntry
	// Later says that this is not the first page. Before is where the next one starts, if there is one.
	Later  bool
	Before string
}

func (s *site) history(r *http.Request, _ observe.Snapshot) (v historyView, err error) {
	params, request := r.URL.Query(), manage.LogRequest{Limit: pageChanges + 1}
	v.Path = params.Get("path")
	if request.Path, err = pathname.Parse(cmp.Or(v.Path, "/")); err != nil {
		return v, err
	}
	request.Before, _ = strconv.ParseUint(params.Get("before"), 10, 64) // anything else is the first page
	v.Later = request.Before != 0
	if err := s.Log(r.Context(), request, func(e manage.LogEntry) error {
		v.Entries = append(v.Entries, e)
		return nil
	}); err != nil {
		return v, fmt.Errorf("the history %w: %w", errUnavailable, err)
	}
	if len(v.Entries) > pageChanges {
		v.Entries = v.Entries[:pageChanges]
		v.Before = strconv.FormatUint(v.Entries[pageChanges-1].Number, 10)
	}
	return v, nil
}
