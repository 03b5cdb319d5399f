package access

import (
	"cmp"
	"context"
	"fmt"
	"strings"

	"github.com/google/uuid"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/paging"
	"github.com/yakgate/yakgate/internal/base/remedy"
	"github.com/yakgate/yakgate/internal/base/selector"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/macrecord"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// Tenants are in the system partition, where one commit keeps names unique.
const (
	tenantsByID   = "access/tenant/"
	tenantsByName = "access/tenant-name/" // holds a Tenant with only its ID
	defaultName   = "default"
)

// Bootstrap makes the default tenant if there is none, and a new owner key.
func (s *Service) Bootstrap(ctx context.Context) (ownerKey string, err error) {
	p := Principal{TenantID: s.defaultTenant, Role: apiv1.Role_ROLE_ADMIN, Owner: true} // the gateway itself
	err = s.addTenant(ctx, p, &apiv1.Tenant{Id: s.defaultTenant, Name: defaultName, MaxWaiting: WaitingJobs})
	if fault.Is(err, fault.Conflict) {
		// The tenant exists already. Its MAC shows whether this installation made it.
		_, err = s.findTenant(ctx, defaultName)
		if fault.Is(err, fault.InvalidSignature) {
			err = fault.New(fault.WrongState, "the store belongs to another installation; "+
				"copy credentials/ from one of its gateways into an empty data folder, or use another store")
		}
	}
	if err != nil {
		return "", err
	}
	created, err := s.CreateKey(ctx, p, &apiv1.CreateKeyRequest{Name: "admin", Owner: true})
	return created.GetSecret(), err
}

// CreateTenant makes a tenant with no keys. An owner key can then act in the tenant to make its first key.
func (s *Service) CreateTenant(
	ctx context.Context, p Principal, req *apiv1.CreateTenantRequest,
) (*apiv1.Tenant, error) {
	name := cleanTenantName(req.GetName())
	if err := cmp.Or(checkOwner(p), checkName(name)); err != nil {
		return nil, err
	}
	if uuid.Validate(name) == nil {
		return nil, fault.Field("name", "would be taken for a tenant's ID; choose one that is not a UUID")
	}
	tenant := &apiv1.Tenant{
		Id: uuid.NewString(), Name: name,
		EnqueueRate: req.GetEnqueueRate(), MaxWaiting: cmp.Or(req.GetMaxWaiting(), WaitingJobs),
	}
	if err := s.addTenant(ctx, p, tenant); err != nil {
		return nil, err
	}
	return tenant, nil
}

func (s *Service) addTenant(ctx context.Context, p Principal, tenant *apiv1.Tenant) error {
	tenant.CreatedAt = timestamppb.Now()
	return store.Update(ctx, s.store, store.System, func(tx *store.Txn) error {
		_, taken, err := tx.Get(ctx, tenantsByName+tenant.GetName())
		if err != nil {
			return err
		}
		if taken {
			return fault.New(fault.Conflict,
				"there is a tenant named %q already; choose another name", tenant.GetName())
		}
		idOnly := &apiv1.Tenant{Id: tenant.GetId()}
		if err := macrecord.Save(s.keys, tx, tenantsByName+tenant.GetName(), idOnly); err != nil {
			return err
		}
		return s.saveTenant(tx, p, audit.TenantCreated, tenant)
	})
}

// UpdateTenant changes a tenant's limits, on every gateway.
func (s *Service) UpdateTenant(
	ctx context.Context, p Principal, req *apiv1.UpdateTenantRequest,
) (*apiv1.Tenant, error) {
	if err := checkOwner(p); err != nil {
		return nil, err
	}
	tenant, err := s.findTenant(ctx, req.GetName())
	if err != nil {
		return nil, err
	}
	defer s.clearAllCaches()
	err = store.Update(ctx, s.store, store.System, func(tx *store.Txn) error {
		if _, err := macrecord.Load(ctx, s.keys, tx, tenantsByID+tenant.GetId(), tenant); err != nil {
			return err
		}
		before := proto.Clone(tenant)
		if req.EnqueueRate != nil {
			tenant.EnqueueRate = req.GetEnqueueRate()
		}
		if req.MaxWaiting != nil {
			tenant.MaxWaiting = cmp.Or(req.GetMaxWaiting(), WaitingJobs)
		}
		if proto.Equal(before, tenant) {
			tx.Confirm()
			return nil
		}
		return s.saveTenant(tx, p, audit.TenantChanged, tenant)
	})
	if err != nil {
		return nil, err
	}
	return tenant, nil
}

func (s *Service) saveTenant(tx *store.Txn, p Principal, event string, tenant *apiv1.Tenant) error {
	audit.Append(tx, &apiv1.Event{Type: event, TenantId: tenant.GetId(), Actor: p.Actor(), Details: map[string]string{
		"name":         tenant.GetName(),
		"enqueue_rate": fmt.Sprint(tenant.GetEnqueueRate()),
		"max_waiting":  fmt.Sprint(tenant.GetMaxWaiting()),
	}})
	return macrecord.Save(s.keys, tx, tenantsByID+tenant.GetId(), tenant)
}

// ListTenants returns a page of tenants.
func (s *Service) ListTenants(
	ctx context.Context, p Principal, req *apiv1.ListTenantsRequest,
) (*apiv1.ListTenantsResponse, error) {
	if err := checkOwner(p); err != nil {
		return nil, err
	}
	all := store.Range{Prefix: tenantsByID}
	records, next, err := store.Page(ctx, s.store, store.System, all, req.GetPageSize(), req.GetPageToken())
	if err != nil {
		return nil, err
	}
	page := &apiv1.ListTenantsResponse{NextPageToken: next}
	for _, r := range records {
		tenant := new(apiv1.Tenant)
		if err := macrecord.Decode(s.keys, r.Key, r.Value, tenant); err != nil {
			return nil, err
		}
		page.Tenants = append(page.Tenants, tenant)
	}
	return page, nil
}

// Tenants lists the IDs of all tenants.
func (s *Service) Tenants(ctx context.Context) ([]string, error) {
	var ids []string
	all := store.Range{Prefix: tenantsByID, Limit: paging.PageSize}
	for r, err := range store.All(ctx, s.store, store.System, all) {
		if err != nil {
			return nil, err
		}
		ids = append(ids, strings.TrimPrefix(r.Key, tenantsByID))
	}
	return ids, nil
}

// TenantID returns the ID of a named tenant. An empty name means the default tenant.
func (s *Service) TenantID(ctx context.Context, name string) (string, error) {
	if name == "" {
		return s.defaultTenant, nil
	}
	tenant, err := s.findTenant(ctx, name)
	return tenant.GetId(), err
}

// findTenant takes a name or an ID.
func (s *Service) findTenant(ctx context.Context, name string) (*apiv1.Tenant, error) {
	name = cleanTenantName(name)
	tenant := &apiv1.Tenant{Id: name}
	var err error
	found := checkName(name) == nil
	if found && uuid.Validate(name) != nil {
		found, err = macrecord.Read(ctx, s.keys, s.store, store.System, tenantsByName+name, tenant)
	}
	if found && err == nil {
		found, err = macrecord.Read(ctx, s.keys, s.store, store.System, tenantsByID+tenant.GetId(), tenant)
	}
	if err != nil {
		return nil, err
	}
	if !found {
		return nil, remedy.NoSuchTenant.Of(fault.New(fault.NotFound, "there is no tenant %.64q", name))
	}
	return tenant, nil
}

func cleanTenantName(name string) string { return strings.ToLower(strings.TrimSpace(name)) }

func checkOwner(p Principal) error {
	if !p.Owner {
		return fault.New(fault.Forbidden,
			"only an owner key may manage tenants; admin.json in the gateway's data folder has one")
	}
	return nil
}

// checkName keeps the names of tenants and keys plain, for logs, headers and URLs.
func checkName(name string) error {
	const plain = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789-_."
	badLength := name == "" || len(name) > selector.LabelBytes
	if badLength || strings.Trim(name, plain) != "" || name[0] == '-' || name[0] == '.' {
		return fault.Field("name",
			`%.80q must be 1 to %d letters, digits, "-", "_" or ".", and not begin with "-" or "."`,
			name, selector.LabelBytes)
	}
	return nil
}
