package fedfs

import (
	"bytes"
	"encoding/json"
	"fmt"
	"slices"
)

// FSLEdit is a change to some of an FSL's fields.
type FSLEdit struct {
	// Info holds new values, under the JSON names of the fields of Info.
	Info map[string]json.RawMessage `json:"info,omitempty"`
	NotesEdit
}

// Apply returns fsl with the edit made.
func (e FSLEdit) Apply(fsl FSL) (FSL, error) {
	text, err := json.Marshal(e.Info)
	if err != nil {
		return fsl, err
	}
	d := json.NewDecoder(bytes.NewReader(text))
	d.DisallowUnknownFields()
	if err := d.Decode(&fsl.Info); err != nil {
		return fsl, fmt.Errorf("bad FSL field: %w", err)
	}
	if fsl.ValidFor < 0 {
		return fsl, fmt.Errorf("bad FSL field: valid_for is %d, and cannot be negative", fsl.ValidFor)
	}
	fsl.Notes, err = e.NotesEdit.Apply(fsl.Notes)
	return fsl, err
}

// NotesEdit is a change to annotations and descriptions.
type NotesEdit struct {
	// Annotate replaces all annotations that have the same keys.
	Annotate []Annotation `json:"annotate,omitempty"`
	// Unannotate lists keys to remove.
	Unannotate []string `json:"unannotate,omitempty"`
	// Descriptions replaces all descriptions, unless it is nil. Empty ones are dropped.
	Descriptions []string `json:"descriptions,omitempty"`
}

// Apply returns a copy of old with the edit made.
func (e NotesEdit) Apply(old *Notes) (*Notes, error) {
	var notes Notes
	if old != nil {
		notes = *old
	}
	gone := slices.Clone(e.Unannotate)
	for _, a := range e.Annotate {
		if _, err := ParseAnnotation(a.String()); err != nil {
			return nil, fmt.Errorf("annotation %.200q must be UTF-8 without a NUL", a.Key)
		}
		gone = append(gone, a.Key)
	}
	notes.Annotations = slices.DeleteFunc(slices.Clone(notes.Annotations), func(a Annotation) bool {
		return slices.Contains(gone, a.Key)
	})
	notes.Annotations = append(notes.Annotations, e.Annotate...)
	if e.Descriptions != nil {
		notes.Descriptions = slices.DeleteFunc(slices.Clone(e.Descriptions), func(text string) bool { return text == "" })
	}
	if len(notes.Annotations)+len(notes.Descriptions) == 0 {
		return nil, nil
	}
	return &notes, nil
}
