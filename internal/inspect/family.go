package inspect

import (
	"cmp"
	"context"
	"slices"
	"strings"

	"github.com/onceward/onceward/internal/storage/sagadb"
	"github.com/onceward/onceward/saga"
)

// mostInTree is how many descendants a Tree shows, apart from the parents of those.
const mostInTree = 64

// Tree is a saga's branches and children, and theirs. Its JSON is the command's.
type Tree struct {
	// Nodes has each parent before its children, and the stuck and the failed first.
	Nodes []Node `json:"nodes"`

	// Counts includes the Omitted, which Nodes has no room for.
	Counts  map[saga.Status]int `json:"counts"`
	Omitted int                 `json:"omitted"`
}

// Node is a child or a branch.
type Node struct {
	ID         string `json:"id"`
	Kind       string `json:"kind"`
	Key        string `json:"key"`
	ParentID   string `json:"parent_id"`
	ParentStep string `json:"parent_step"`
	Depth      int    `json:"depth"` // 0 for the saga's own

	// Branch is the step that a branch runs, and Skipped says that it was skipped.
	Branch  string `json:"branch,omitempty"`
	Skipped bool   `json:"skipped,omitempty"`

	Status saga.Status `json:"status"`
	Step   string      `json:"step"`
	Error  string      `json:"error"`
	Wait
}

// State is n's status, in a word that is true of a skipped branch too.
func (n Node) State() string {
	if n.Skipped {
		return "skipped"
	}
	return string(n.Status)
}

// family is the children and branches of each parent, by its id, the most urgent first.
type family map[string][]sagadb.Brief

func (in *Inspector) family(ctx context.Context, rootID string) (family, error) {
	all, err := sagadb.New(in.Core).Family(ctx, rootID)
	slices.SortFunc(all, byUrgency)
	f := family{}
	for _, s := range all {
		f[s.Parent] = append(f[s.Parent], s)
	}
	return f, err
}

// descendants returns those of id, with each parent just before its own.
func (f family) descendants(id string) (all []sagadb.Brief) {
	for _, child := range f[id] {
		all = append(append(all, child), f.descendants(child.ID)...)
	}
	return all
}

func byUrgency(a, b sagadb.Brief) int {
	rank := func(s sagadb.Brief) int {
		return slices.Index([]bool{s.Status == sagadb.Stuck, s.Failing, !s.Status.Ended(), true}, true)
	}
	return cmp.Or(cmp.Compare(rank(a), rank(b)), strings.Compare(a.Key, b.Key), strings.Compare(a.ID, b.ID))
}

func (in *Inspector) tree(ctx context.Context, rootID, id string) (tree Tree, err error) {
	f, err := in.family(ctx, rootID)
	if err != nil {
		return tree, err
	}
	all, parents := f.descendants(id), map[string]string{}
	tree.Counts = map[saga.Status]int{}
	for _, s := range all {
		parents[s.ID] = s.Parent
		tree.Counts[saga.Status(s.Status)]++
	}
	var shown []string
	for _, s := range slices.SortedFunc(slices.Values(all), byUrgency)[:min(len(all), mostInTree)] {
		for next := s.ID; next != id && !slices.Contains(shown, next); next = parents[next] {
			shown = append(shown, next)
		}
	}
	rows, err := sagadb.New(in.Core).GetAll(ctx, shown)
	depths := map[string]int{}
	for _, s := range all {
		row, ok := rows[s.ID]
		if !ok {
			tree.Omitted++
			continue
		}
		n := Node{
			ID: s.ID, Kind: row.Kind, Key: s.Key, ParentID: s.Parent, ParentStep: s.ParentStep, Depth: depths[s.Parent],
			Status: saga.Status(row.Status), Step: row.Step, Error: troubleOf(row), Wait: waitOf(row),
		}
		if row.IsBranch() {
			n.Branch, n.Skipped = row.Plan, len(sagadb.ParseFlow(row.Flow).Skipped) > 0
		}
		depths[s.ID], tree.Nodes = n.Depth+1, append(tree.Nodes, n)
	}
	return tree, err
}
