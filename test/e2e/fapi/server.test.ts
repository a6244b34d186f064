// One issuer serves all of these, in this order.
import './server/pairings.js';
import './server/client-authentication.js';
import './server/client-authorities.js';
import './server/authorization.js';
import './server/token-requests.js';
import './server/policy.js';
import './server/endpoints.js';
import './server/workload-certificates.js';
