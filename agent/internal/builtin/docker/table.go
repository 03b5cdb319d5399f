package docker

import (
	"context"
	"strings"
	"time"

	"github.com/moby/moby/client"

	"github.com/yakgate/yakgate/agent/internal/builtin/sqlquery"
	"github.com/yakgate/yakgate/internal/base/rows"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

// Table returns the table of all the engine's containers. It leaves out their
// commands, variables and labels, which often hold secrets.
func (e *Engine) Table() sqlquery.Table {
	return sqlquery.Table{
		Name: "containers", Rows: e.containers,
		Columns: sqlquery.Columns("id text, name text, image text, state text, status text, created_at text, managed integer"),
	}
}

func (e *Engine) containers(ctx context.Context, yield func(...rows.Value) bool) error {
	if e.State(ctx) == agentv1.ServiceState_SERVICE_STATE_ABSENT {
		return nil
	}
	api, err := e.connectIfRunning(ctx)
	if err != nil {
		return err
	}
	defer api.Close()
	list, err := api.ContainerList(ctx, client.ContainerListOptions{All: true})
	if err != nil {
		return err
	}
	for _, c := range list.Items {
		var name string
		if len(c.Names) > 0 {
			name = strings.TrimPrefix(c.Names[0], "/")
		}
		if !yield(rows.String(c.ID), rows.String(name), rows.String(c.Image), rows.String(string(c.State)), rows.String(c.Status),
			sqlquery.Time(time.Unix(c.Created, 0)), sqlquery.Bool(c.Labels[nameLabel] != "")) {
			break
		}
	}
	return nil
}
