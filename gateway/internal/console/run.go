package console

import (
	"cmp"
	"crypto/rand"
	"encoding/json"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"github.com/google/uuid"

	"github.com/yakgate/yakgate/commandspec"
	"github.com/yakgate/yakgate/gateway/internal/console/argsform"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/paging"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

// Running a command takes two steps. The preview encrypts the form, together with an idempotency
// key and a digest of the targets. The confirmation sends that back. So what runs is what was
// shown, secrets stay out of the page, and confirming twice makes one job.

type runView struct {
	basePage
	Commands []*agentv1.CommandSpec
	Command  *agentv1.CommandSpec
	Fields   []argsform.Field
	// MissingSecrets are the labels of the secret args of the job that is run again.
	MissingSecrets []string
	// Inexact names the parts of that job which the form cannot hold exactly.
	Inexact []string
	// Decommissioned is the name of that job's agent, if it has been decommissioned.
	Decommissioned string
}

type previewView struct {
	basePage
	Command *agentv1.CommandSpec
	// Args is the command's args as JSON, with secrets redacted.
	Args     string
	Forecast forecast
	// EncryptedForm is the form that the confirmation sends back.
	EncryptedForm string

	job   *apiv1.EnqueueJobRequest
	batch *apiv1.CreateBatchRequest
}

func runPage(v *request) (view, error) {
	earlier, decommissioned, err := v.jobToRunAgain()
	if err != nil {
		return nil, err
	}
	page, err := v.runForm()
	if page == nil {
		return nil, err
	}
	page.Decommissioned = decommissioned
	for _, f := range page.Fields {
		if f.Secret && v.r.Method != http.MethodPost { // A link must not set a secret, which no page shows.
			v.form.Del(f.Name)
			v.form.Del(f.NameInput())
		}
	}
	if earlier.GetArgs() != nil {
		args, _ := json.Marshal(earlier.GetArgs().AsMap()) // They came from JSON.
		page.MissingSecrets, page.Inexact = argsform.Fill(page.Fields, args, v.form)
	}
	if earlier.GetAfter() != "" {
		page.Inexact = append(page.Inexact, "the job that it waited for")
	}
	builtin := page.Command.GetCapabilities()
	if slices.ContainsFunc(earlier.GetRequiredCapabilities(), func(c string) bool { return !slices.Contains(builtin, c) }) {
		page.Inexact = append(page.Inexact, "the capabilities that it required")
	}
	return withError(page, err)
}

// jobToRunAgain returns the job that the link "Run again" names, if any, and puts all but its args into the form.
// If the job's agent is decommissioned, it returns that agent's name, and leaves the form without a target.
func (v *request) jobToRunAgain() (job *apiv1.Job, decommissioned string, err error) {
	if v.text("again") == "" {
		return nil, "", nil
	}
	job, err = v.jobs.GetJob(v.ctx, &apiv1.GetJobRequest{Id: v.text("again")})
	if err != nil {
		return nil, "", err
	}
	v.form.Set("type", job.GetType())
	v.form.Set("to", job.GetServerId())
	if a, err := v.agent(job.GetServerId()); a.GetDecommissioned() {
		decommissioned = a.GetName()
		v.form.Del("to") // Its name may belong to another agent by now.
	} else if err == nil {
		v.form.Set("to", a.GetName())
	}
	v.form.Set("timeout", strconv.Itoa(int(job.GetTimeoutSec())))
	v.form.Set("lane", job.GetLane())
	return job, decommissioned, nil
}

// runForm builds the form for the chosen command. If it returns both a form and an error, the
// error should be shown on the form.
func (v *request) runForm() (*runView, error) {
	if err := v.may("JobService/EnqueueJob"); err != nil {
		return nil, err
	}
	list, err := v.fleet.ListCommands(v.ctx, &apiv1.ListCommandsRequest{PageSize: paging.PageSize})
	if err != nil {
		return nil, err
	}
	page := &runView{basePage: v.basePage("run", "Run a command"), Commands: list.GetCommands()}
	wanted := cmp.Or(strings.ToUpper(v.text("type")), commandspec.Ping)
	known := page.Commands
	if t, _ := v.target(); t.agent != "" {
		list, err = v.fleet.ListCommands(v.ctx, &apiv1.ListCommandsRequest{Name: t.agent, PageSize: paging.PageSize})
		if err == nil {
			page.Commands = list.GetCommands()
			known = append(known, list.GetCommands()...)
		} else if uuid.Validate(t.agent) == nil && fault.FromStatus(err).Code == fault.NotFound {
			err = nil // The server may be about to enrol. The preview finds out whether it is.
		}
	}
	if allowed := v.who.GetKey().GetCommandTypes(); len(allowed) > 0 {
		page.Commands = slices.DeleteFunc(slices.Clone(page.Commands), func(c *agentv1.CommandSpec) bool {
			return !slices.Contains(allowed, c.GetType())
		})
	}
	if i := slices.IndexFunc(known, func(c *agentv1.CommandSpec) bool { return c.GetType() == wanted }); i >= 0 {
		page.Command = known[i]
		page.Fields = argsform.Fields(known[i].GetSchemaJson())
	} else if err == nil {
		err = fault.Field("type",
			"%.64q is not a built-in command, nor one of that agent's own; choose one from the list", wanted)
	}
	return page, err
}

// preview turns the form into a request, and finds its targets. If that fails, preview returns
// the page or the error to show instead.
func (v *request) preview() (*previewView, view, error) {
	form, err := v.runForm()
	if form == nil {
		return nil, nil, err
	}
	page := &previewView{basePage: v.basePage("preview", "Confirm"), Command: form.Command}
	if err == nil {
		err = page.fill(v, form.Fields)
	}
	if err != nil {
		instead, err := withError(form, err)
		return nil, instead, err
	}
	return page, nil, nil
}

// fill makes the request, and has the API check it as a run would.
func (p *previewView) fill(v *request, fields []argsform.Field) error {
	args, err := p.readArgs(fields, v.form)
	if err != nil {
		return fault.From(err).With(argDetail, "true")
	}
	t, err := v.target()
	if err != nil {
		return err
	}
	var timeout, expires, soak int32
	for name, seconds := range map[string]*int32{"timeout": &timeout, "expires": &expires, "soak": &soak} {
		*seconds, err = v.number(name)
		if err != nil {
			return err
		}
	}
	if t.agent != "" {
		p.job = &apiv1.EnqueueJobRequest{
			ServerId: t.agent, Type: p.Command.GetType(), ArgsJson: args, IdempotencyKey: v.form.Get("key"),
			TimeoutSec: timeout, ExpiresSec: expires, Lane: v.text("lane"),
		}
		return p.previewJob(v)
	}
	p.batch = &apiv1.CreateBatchRequest{
		Selector: t.selector, Servers: t.servers, All: t.all, Type: p.Command.GetType(), ArgsJson: args,
		IdempotencyKey: v.form.Get("key"), TimeoutSec: timeout, ExpiresSec: expires, Lane: v.text("lane"),
		Canary: v.text("canary"), MaxParallel: v.text("max_parallel"), MaxFailures: v.text("max_failures"), SoakSec: soak,
		IgnoreUnreachable: v.text("ignore_unreachable") != "",
	}
	preview, err := v.batches.PreviewBatch(v.ctx, &apiv1.PreviewBatchRequest{Batch: p.batch})
	p.Forecast = forecastOf(preview)
	return err
}

// readArgs returns the form's args as JSON, and sets the copy that the page shows.
func (p *previewView) readArgs(fields []argsform.Field, form url.Values) (string, error) {
	if err := argsform.DropBareSecrets(fields, form); err != nil {
		return "", err
	}
	args, err := argsform.Args(fields, form)
	if err != nil {
		return "", err
	}
	spec := commandspec.FromProto(p.Command)
	if err := spec.Check(args); err != nil {
		return "", err
	}
	public, _, err := spec.Redact(args)
	p.Args = string(public)
	return string(args), err
}

func (p *previewView) previewJob(v *request) error {
	preview, err := v.jobs.PreviewJob(v.ctx, &apiv1.PreviewJobRequest{Job: p.job})
	if err != nil {
		return err
	}
	p.job.ServerId = preview.GetServerId()
	a, err := v.agent(preview.GetServerId())
	if err != nil && fault.FromStatus(err).Code != fault.NotFound { // A server that has not enrolled has no agent.
		return err
	}
	p.Forecast = forecastOf(&apiv1.PreviewBatchResponse{Targets: []*apiv1.PreviewTarget{
		{ServerId: preview.GetServerId(), Name: preview.GetName(), State: a.GetState(), Connected: a.GetConnected()},
	}})
	if warning := preview.GetWarning(); warning != "" {
		p.Forecast.Warnings = []string{warning}
	}
	return nil
}

func (p *previewView) encryptForm(v *request) *previewView {
	v.form.Set("targets", p.Forecast.Digest)
	p.EncryptedForm = v.sessions.Encrypt(v.session, []byte(v.form.Encode()))
	return p
}

func (v *request) decryptForm() error {
	text, err := v.sessions.Decrypt(v.session, v.form.Get("sealed"))
	if err == nil {
		v.form, err = url.ParseQuery(string(text))
	}
	return err
}

func previewRun(v *request) (view, error) {
	v.form.Set("key", "console-"+rand.Text())
	page, instead, err := v.preview()
	if page == nil {
		return instead, err
	}
	return page.encryptForm(v), nil
}

func editRun(v *request) (view, error) {
	if err := v.decryptForm(); err != nil {
		return nil, err
	}
	return runPage(v)
}

func confirmRun(v *request) (view, error) {
	if err := v.may("JobService/EnqueueJob"); err != nil {
		return nil, err
	}
	if err := v.decryptForm(); err != nil {
		return nil, err
	}
	page, instead, err := v.preview()
	if page == nil {
		return instead, err
	}
	var made interface{ GetId() string }
	section := "jobs"
	switch {
	case page.Forecast.Digest != v.form.Get("targets"):
		err = errTargetsChanged
	case page.job != nil:
		made, err = v.jobs.EnqueueJob(v.ctx, page.job)
	default:
		section = "batches"
		made, err = v.batches.CreateBatch(v.ctx, page.batch)
	}
	if err != nil { // Keep the idempotency key, because the job may have been stored after all.
		return withError(page.encryptForm(v), err)
	}
	return v.goTo(nil, section, made.GetId())
}
