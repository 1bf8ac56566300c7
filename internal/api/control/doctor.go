package control

import "github.com/fedgate/fedgate/internal/observe/doctor"

// Doctor checks the namespace and the servers that it names.
var Doctor = Stream[doctor.Options, DoctorEvent]{Name: "doctor"}

// DoctorEvent has one of its fields. The last event has the report.
type DoctorEvent struct {
	Progress *doctor.Progress `json:"progress,omitempty"`
	Report   *doctor.Report   `json:"report,omitempty"`
}
