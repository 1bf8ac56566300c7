package bench

import (
	"fmt"
	"time"

	"github.com/prometheus/procfs"
)

// Usage is what the server's process used. Sizes are in bytes, and leave out what
// the kernel holds for its sockets.
type Usage struct {
	// CPU is the user and system time during the run, in steps of 10 ms.
	CPU            time.Duration `json:"cpu_ns"`
	ResidentBefore int64         `json:"resident_before"`
	// Resident is taken at the end, while the clients are still connected.
	Resident int64 `json:"resident"`
	// Peak is the most that was resident since the process started.
	Peak int64 `json:"peak"`
}

// meter measures a process. A nil meter measures nothing.
type meter struct {
	pid    int
	before Usage
}

func startMeter(pid int) (*meter, error) {
	if pid == 0 {
		return nil, nil
	}
	before, err := readUsage(pid)
	return &meter{pid, before}, err
}

func (m *meter) stop() (*Usage, error) {
	if m == nil {
		return nil, nil
	}
	u, err := readUsage(m.pid)
	if err != nil {
		return nil, err
	}
	u.CPU -= m.before.CPU
	u.ResidentBefore = m.before.Resident
	return &u, nil
}

func readUsage(pid int) (Usage, error) {
	var stat procfs.ProcStat
	var status procfs.ProcStatus
	process, err := procfs.NewProc(pid)
	if err == nil {
		stat, err = process.Stat()
	}
	if err == nil {
		status, err = process.NewStatus()
	}
	if err != nil {
		return Usage{}, fmt.Errorf("measuring the server's process %d: %w", pid, err)
	}
	cpu := time.Duration(stat.CPUTime() * float64(time.Second)).Round(time.Millisecond)
	return Usage{CPU: cpu, Resident: int64(status.VmRSS), Peak: int64(status.VmHWM)}, nil
}
