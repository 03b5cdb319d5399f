package external

// Holder returns the tenant of the credential, and a name for who holds it: the server that the certificate
// was issued for, or else the token's ID. Both are empty for an anonymous peer.
func (c Credential) Holder() (tenantID, name string) {
	if c.HasCertificate() {
		return c.holder.TenantID, c.holder.ID
	}
	return c.token.GetTenantId(), c.token.GetId()
}
