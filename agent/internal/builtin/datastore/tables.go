package datastore

import (
	"context"

	"github.com/yakgate/yakgate/agent/internal/builtin/sqlquery"
	"github.com/yakgate/yakgate/internal/base/rows"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

// Tables returns the tables `datastores` and `shards`. A datastore that does not answer has a row with its error in
// `datastores`, and no row in `shards`.
func (set *Set) Tables() []sqlquery.Table {
	return []sqlquery.Table{{
		Name: "datastores", Rows: set.datastoreRows,
		Columns: sqlquery.Columns("name text, kind text, reachable integer, version text, role text, " +
			"cluster_id text, cluster_display_name text, node_id text, service text, error text"),
	}, {
		Name: "shards", Rows: set.shardRows,
		Columns: sqlquery.Columns("datastore text, id text, role text, " +
			"commit_offset integer, commit_offset_unit text, lag integer, lag_unit text"),
	}}
}

func (set *Set) datastoreRows(ctx context.Context, yield func(...rows.Value) bool) error {
	text := sqlquery.Optional
	for _, d := range readAll(ctx, set.stores, false) {
		if !yield(text(d.GetName()), text(d.GetKind()), sqlquery.Bool(d.GetReachable()), text(d.GetVersion()),
			text(d.GetRole()), text(d.GetClusterId()), text(d.GetClusterDisplayName()), text(d.GetNodeId()),
			text(d.GetService()), text(d.GetError())) {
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
	text := sqlquery.Optional
	for _, d := range readAll(ctx, set.stores, true) {
		for _, s := range d.GetShards() {
			offset, lag := s.GetCommitOffset(), s.GetLag()
			if !yield(text(d.GetName()), text(s.GetId()), text(s.GetRole()),
				value(offset), text(offset.GetUnit()), value(lag), text(lag.GetUnit())) {
				return ctx.Err()
			}
		}
	}
	return ctx.Err()
}
