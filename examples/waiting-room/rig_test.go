package main_test

import (
	"cmp"
	"encoding/json"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/onceward/onceward/examples/internal/exampletest"
	"github.com/onceward/onceward/examples/internal/tour"
	"github.com/onceward/onceward/internal/testkit/proctest"
)

const (
	roomPath    = "/api/waiting-room/"
	healthPath  = "/api/projections/health"
	rebuildPath = "/api/projections/rebuild"
	lagPath     = "/api/metrics/lag"
)

var priorityNames = []string{"Low", "Medium", "High", "Urgent"}

// room is a running process, and the parts that it runs on.
type room struct {
	exampletest.Parts
	*proctest.Process
}

func openRoom(t *testing.T, parts exampletest.Parts, flags ...string) room {
	return room{parts, parts.Serve(t, flags...)}
}

// call may be used from any goroutine.
func (r room) call(t assert.TestingT, method, path, body string, headers ...string) tour.Response {
	res, err := exampletest.Send(method, r.URL()+path, body, headers...)
	assert.NoError(t, err)
	return res
}

func (r room) command(t *testing.T, name, body string, status int, headers ...string) tour.Response {
	t.Helper()
	res := r.call(t, http.MethodPost, roomPath+name, body, headers...)
	assert.Equal(t, status, res.Status, res.Body)
	return res
}

func (r room) rebuild(t *testing.T) tour.Response {
	t.Helper()
	res := r.call(t, http.MethodPost, rebuildPath, "")
	assert.Equal(t, http.StatusOK, res.Status, res.Body)
	return res
}

func visit(queue, patient, priority string) string {
	return fmt.Sprintf(`{"queueId":%q,"patientId":%q,"patientName":"Name of %[2]s","priority":%q}`, queue, patient, priority)
}

// traffic appends six events, of every kind, and leaves two more patients waiting.
func (r room) traffic(t *testing.T, queue, tag string) {
	t.Helper()
	for _, priority := range priorityNames {
		r.command(t, "check-in", visit(queue, tag+priority, priority), http.StatusCreated)
	}
	r.command(t, "remove", visit(queue, tag+"Medium", ""), http.StatusOK)
	r.command(t, "call-next", visit(queue, "", ""), http.StatusOK)
}

func (r room) awaitField(t *testing.T, path, field, want string) (res tour.Response) {
	t.Helper()
	require.EventuallyWithT(t, func(t *assert.CollectT) {
		res = r.call(t, http.MethodGet, path, "")
		assert.Equal(t, want, res.Field(field), res.Body)
	}, exampletest.Patience, 20*time.Millisecond)
	return res
}

type viewRow struct {
	PatientID, PatientName, Priority, Status string
	Position                                 int
}

func (r room) view(t assert.TestingT, queue string) []viewRow {
	var view struct {
		CurrentPatientCount int
		Patients            []viewRow
	}
	res := r.call(t, http.MethodGet, roomPath+"queue/"+url.PathEscape(queue), "")
	assert.Equal(t, http.StatusOK, res.Status, res.Body)
	if assert.NoError(t, json.Unmarshal([]byte(res.Body), &view)) {
		assert.Len(t, view.Patients, view.CurrentPatientCount)
	}
	return view.Patients
}

// fold replays the whole event store with none of the example's code, and checks
// that each event kept the rules. It returns each queue's state at every version.
func (r room) fold(t *testing.T) map[string][][]viewRow {
	t.Helper()
	rows, err := r.SQL.Query(`SELECT aggregate_id, version, event_name, payload FROM waiting_room_events ORDER BY aggregate_id, version`)
	require.NoError(t, err)
	defer rows.Close()
	states := map[string][][]viewRow{}
	for rows.Next() {
		var queue, name, payload string
		var version int
		require.NoError(t, rows.Scan(&queue, &version, &name, &payload))
		if states[queue] == nil {
			states[queue] = [][]viewRow{{}}
		}
		require.Len(t, states[queue], version, "versions have no gaps")
		line, who := slices.Clone(states[queue][version-1]), viewRow{Status: "Waiting"}
		require.NoError(t, json.Unmarshal([]byte(payload), &who))
		at := slices.IndexFunc(line, func(p viewRow) bool { return p.PatientID == who.PatientID })
		if name == "PatientCheckedIn" {
			require.Equal(t, -1, at, "a patient waits once")
			require.Less(t, len(line), 100, "the capacity")
			line = append(line, who)
		} else {
			require.True(t, at == 0 || at > 0 && name == "PatientRemoved", "%s of the patient at index %d", name, at)
			line = slices.Delete(line, at, at+1)
		}
		slices.SortStableFunc(line, func(a, b viewRow) int {
			return cmp.Compare(slices.Index(priorityNames, b.Priority), slices.Index(priorityNames, a.Priority))
		})
		for i := range line {
			line[i].Position = i + 1
		}
		states[queue] = append(states[queue], line)
	}
	require.NoError(t, rows.Err())
	require.NotEmpty(t, states)
	return states
}

// assertViews compares the views with the event store, and does not wait.
func (r room) assertViews(t *testing.T) {
	t.Helper()
	queues := r.fold(t)
	assert.Equal(t, len(queues), r.Count(t, "waiting_queue_view"))
	for queue, states := range queues {
		var count, version int
		require.NoError(t, r.SQL.QueryRow(
			`SELECT current_patient_count, updated_by_event_version FROM waiting_queue_view WHERE queue_id = $1`, queue).Scan(&count, &version))
		require.Len(t, states, version+1, "the checkpoint of %s", queue)
		assert.Len(t, states[version], count)
		assert.Equal(t, states[version], r.view(t, queue))
	}
}

// settle waits for every event's message to be handled, and then compares.
func (r room) settle(t *testing.T) {
	t.Helper()
	r.AwaitCount(t, "onceward_dedup_marks WHERE state = 'done'", r.Count(t, "waiting_room_events"))
	r.assertViews(t)
	health := r.call(t, http.MethodGet, healthPath, "")
	assert.JSONEq(t, fmt.Sprintf(`{"status":"healthy","checkpoint":%d,"behind":0,"checkpointAgeSeconds":0}`,
		r.Count(t, "waiting_room_events")), health.Body)
}
