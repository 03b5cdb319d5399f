package datastore

import (
	"context"

	"github.com/yakgate/yakgate/agent/internal/builtin/sqlquery"
	"github.com/yakgate/yakgate/internal/base/rows"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

// Tables returns `datastores` and `shards`. A datastore that does not answer has a
// row that says so in the first, and none in the second.
func (set *Set) Tables() []sqlquery.Table {
	text := func(name string) rows.Column { return rows.Column{Name: name, Type: rows.Text} }
	integer := func(name string) rows.Column { return rows.Column{Name: name, Type: rows.Integer} }
	return []sqlquery.Table{{
		Name: "datastores", Rows: set.datastoreRows,
		Columns: []rows.Column{
			text("name"), text("kind"), integer("reachable"), text("version"), text("role"),
			text("cluster_id"), text("cluster_display_name"), text("node_id"), text("service"), text("error"),
		},
	}, {
		Name: "shards", Rows: set.shardRows,
		Columns: []rows.Column{
			text("datastore"), text("id"), text("role"), integer("commit_offset"), text("commit_offset_unit"), integer("lag"), text("lag_unit"),
		},
	}}
}

func (set *Set) datastoreRows(ctx context.Context, yield func(...rows.Value) bool) error {
	for _, d := range readAll(ctx, set.stores, false) {
		reachable := rows.Int(0)
		if d.GetReachable() {
			reachable = rows.Int(1)
		}
		if !yield(orNull(d.GetName()), orNull(d.GetKind()), reachable, orNull(d.GetVersion()), orNull(d.GetRole()),
			orNull(d.GetClusterId()), orNull(d.GetClusterDisplayName()), orNull(d.GetNodeId()), orNull(d.GetService()), orNull(d.GetError())) {
			break
		}
	}
	return ctx.Err()
}

func (set *Set) shardRows(ctx context.Context, yield func(...rows.Value) bool) error {
	value := func(o *agentv1.Offset) rows.Value {
		if o == nil {
			return rows.Value{}
		}
		return rows.Int(o.GetValue())
	}
	for _, d := range readAll(ctx, set.stores, true) {
		for _, s := range d.GetShards() {
			if !yield(orNull(d.GetName()), orNull(s.GetId()), orNull(s.GetRole()),
				value(s.GetCommitOffset()), orNull(s.GetCommitOffset().GetUnit()), value(s.GetLag()), orNull(s.GetLag().GetUnit())) {
				return ctx.Err()
			}
		}
	}
	return ctx.Err()
}

func orNull(text string) rows.Value {
	if text == "" {
		return rows.Value{}
	}
	return rows.String(text)
}
