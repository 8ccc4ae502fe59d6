package dtm.jta;

import java.net.URI;
import java.util.ArrayList;
import java.util.List;
import java.util.stream.Collectors;
import javax.transaction.xa.XAException;
import javax.transaction.xa.XAResource;
import javax.transaction.xa.Xid;

/**
 * A Rust service's share of a JTA transaction.
 *
 * <p>Enlist a new one in each transaction, and put a fresh {@link #token()} on each request to the
 * service, in the header {@value #TOKEN_HEADER}.
 */
public final class DtmXAResource implements XAResource {
    /** The request header that carries a token. */
    public static final String TOKEN_HEADER = "dtm-token";

    private final Gateway gateway;
    /** The tokens that came with a start, and that the application has not taken. */
    private final List<String> spare = new ArrayList<>();
    private Xid current;
    private volatile int timeoutSeconds;

    /**
     * Makes a resource. It does not connect yet.
     *
     * @param service the service's http or https URL, which must always reach the same process
     * @param secret the token that the service gave its XA gateway
     */
    public DtmXAResource(URI service, String secret) {
        gateway = new Gateway(service, secret);
    }

    /**
     * Authorizes one request to the service. If the service never gets it, the transaction rolls
     * back, since work that was meant to be part of it is missing.
     *
     * @return the value for the header {@value #TOKEN_HEADER}
     * @throws XAException if this is not enlisted, or the service has rolled the transaction back
     */
    public String token() throws XAException {
        Xid xid;
        synchronized (spare) {
            if (current == null) {
                throw Gateway.failure(XAException.XAER_PROTO, "enlist the resource before taking a token");
            }
            if (!spare.isEmpty()) {
                return spare.remove(0);
            }
            xid = current;
        }
        return gateway.call("token", xid, "").token();
    }

    @Override
    public void start(Xid xid, int flags) throws XAException {
        String token = gateway.call("start", xid, ",\"flags\":" + flags + ",\"timeout_seconds\":" + timeoutSeconds).token();
        synchronized (spare) {
            current = xid;
            spare.add(token);
        }
    }

    @Override
    public void end(Xid xid, int flags) throws XAException {
        String unused;
        synchronized (spare) {
            unused = spare.stream().map(token -> '"' + token + '"').collect(Collectors.joining(","));
            spare.clear();
            current = null;
        }
        gateway.call("end", xid, ",\"flags\":" + flags + ",\"unused_tokens\":[" + unused + "]");
    }

    @Override
    public int prepare(Xid xid) throws XAException {
        return gateway.call("prepare", xid, "").code();
    }

    @Override
    public void commit(Xid xid, boolean onePhase) throws XAException {
        gateway.call("commit", xid, ",\"one_phase\":" + onePhase);
    }

    @Override
    public void rollback(Xid xid) throws XAException {
        gateway.call("rollback", xid, "");
    }

    @Override
    public void forget(Xid xid) throws XAException {
        gateway.call("forget", xid, "");
    }

    /** The start of a scan gives the whole list, so the rest of it is empty. */
    @Override
    public Xid[] recover(int flags) throws XAException {
        if ((flags & ~(TMSTARTRSCAN | TMENDRSCAN)) != 0) {
            throw Gateway.failure(XAException.XAER_INVAL, "use TMSTARTRSCAN, TMENDRSCAN or TMNOFLAGS");
        }
        return (flags & TMSTARTRSCAN) == 0 ? new Xid[0] : gateway.call("recover", null, "").xids();
    }

    @Override
    public boolean isSameRM(XAResource other) {
        return other instanceof DtmXAResource resource && gateway.base().equals(resource.gateway.base());
    }

    @Override
    public int getTransactionTimeout() {
        return timeoutSeconds;
    }

    @Override
    public boolean setTransactionTimeout(int seconds) throws XAException {
        if (seconds < 0) {
            throw Gateway.failure(XAException.XAER_INVAL, "a timeout is 0, for the service's own, or more");
        }
        timeoutSeconds = seconds;
        return true;
    }

    @Override
    public String toString() {
        return "DtmXAResource[" + gateway.base() + "]";
    }
}
