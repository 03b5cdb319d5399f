package backend

import (
	"net/http"
	"strings"
	"testing"

	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/test/harness"
)

func TestConfigurationsWorkOverRESTAndAViewerSeesNoSecret(t *testing.T) {
	t.Parallel()
	g := harness.Start(t)
	call(t, g, new(apiv1.Rollout), http.StatusOK, "POST /v1/configs/logs", `{"kind": "pipeline", "all": true, "content": "token: hunter2"}`)
	viewer := "Bearer " + call(t, g, new(apiv1.CreateKeyResponse), http.StatusOK, "POST /v1/keys", `{"name": "v", "role": "ROLE_VIEWER"}`).GetSecret()
	whole := call(t, g, new(apiv1.GetConfigResponse), http.StatusOK, "GET /v1/configs/logs?version=1", "")
	hidden := call(t, g, new(apiv1.GetConfigResponse), http.StatusOK, "GET /v1/configs/logs", "", "Authorization", viewer)
	if !strings.Contains(whole.GetContent(), `"token": "hunter2"`) || !strings.Contains(hidden.GetContent(), `"token": "[REDACTED]"`) {
		t.Errorf("the owner sees %s, and a viewer %s", whole.GetContent(), hidden.GetContent())
	}
	call(t, g, new(apiv1.ErrorResponse), http.StatusForbidden, "DELETE /v1/configs/logs", "", "Authorization", viewer)
	call(t, g, new(apiv1.Rollout), http.StatusOK, "DELETE /v1/configs/logs?plan.soak_sec=0", "")
	call(t, g, new(apiv1.ErrorResponse), http.StatusNotFound, "GET /v1/configs/logs", "")
}
