package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strings"
)

// childJobVariable turns this program into a relay or a worker in a process of its own.
const childJobVariable = "ONCEWARD_BENCH_RELAY"

type childJob struct {
	DB, Schema string
	Messages   int
	Times      bool // whether to report each arrival

	Noise *noise // if set, the job is to serve beside it until the parent waits
}

type childReport struct {
	Rate, PeakMB float64
	Arrivals     []int64
	NoisyCalls   int64
}

// startChild starts a relay that takes so many messages and exits.
func (s *site) startChild(ctx context.Context, messages int, times bool) (wait func() (childReport, error), err error) {
	return s.spawn(ctx, childJob{Messages: messages, Times: times})
}

// spawn starts a job on the site's schema, and returns once the child is ready.
func (s *site) spawn(ctx context.Context, job childJob) (wait func() (childReport, error), err error) {
	self, err := os.Executable()
	if err != nil {
		return nil, err
	}
	job.DB, job.Schema = s.db, s.schema
	encoded, _ := json.Marshal(job)
	ctx, cancel := context.WithCancel(ctx)
	s.cleanUp(cancel)
	cmd := exec.CommandContext(ctx, self)
	cmd.Env, cmd.Stderr = append(os.Environ(), childJobVariable+"="+string(encoded)), os.Stderr
	in, err := cmd.StdinPipe()
	if err != nil {
		return nil, err
	}
	out, err := cmd.StdoutPipe()
	if err != nil {
		return nil, err
	}
	if err := cmd.Start(); err != nil {
		return nil, err
	}
	lines := json.NewDecoder(out)
	var ready bool
	return func() (report childReport, err error) {
		err = errors.Join(in.Close(), lines.Decode(&report))
		return report, errors.Join(err, cmd.Wait())
	}, lines.Decode(&ready)
}

func runChild(ctx context.Context, encoded string) error {
	var job childJob
	if err := json.Unmarshal([]byte(encoded), &job); err != nil {
		return err
	}
	s := &site{options: options{db: job.DB}, schema: job.Schema}
	if job.Noise != nil {
		return job.Noise.serve(ctx, s)
	}
	defer s.close()
	pool, err := s.connect(ctx)
	if err != nil {
		return err
	}
	q, err := oncewardOn(ctx, s, pool)
	if err != nil {
		return err
	}
	fmt.Println(true)
	t := newTally(job.Messages, 0)
	got, err := drain(ctx, s, t, destination{deliver: t.deliver}, q)
	if err != nil {
		return err
	}
	report := childReport{Rate: got.value, PeakMB: peakMB()}
	if job.Times {
		report.Arrivals = t.times()
	}
	return json.NewEncoder(os.Stdout).Encode(report)
}

// peakMB returns the most memory that this process has had resident, or zero
// where the system does not say.
func peakMB() float64 {
	status, _ := os.ReadFile("/proc/self/status")
	_, after, _ := strings.Cut(string(status), "VmHWM:")
	var kB float64
	_, _ = fmt.Sscan(after, &kB)
	return kB * 1024 / 1e6
}
