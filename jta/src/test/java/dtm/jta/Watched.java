package dtm.jta;

import java.util.function.Consumer;
import javax.transaction.xa.XAException;
import javax.transaction.xa.XAResource;
import javax.transaction.xa.Xid;

/** A resource that reports its vote and its commit, just after each. */
record Watched(XAResource inner, Consumer<String> after) implements XAResource {
    @Override
    public int prepare(Xid xid) throws XAException {
        try {
            int vote = inner.prepare(xid);
            after.accept("voted " + vote);
            return vote;
        } catch (XAException veto) {
            after.accept("voted " + veto.errorCode);
            throw veto;
        }
    }

    @Override
    public void commit(Xid xid, boolean onePhase) throws XAException {
        inner.commit(xid, onePhase);
        after.accept(onePhase ? "did one phase" : "did phase two");
    }

    @Override
    public void start(Xid xid, int flags) throws XAException {
        inner.start(xid, flags);
    }

    @Override
    public void end(Xid xid, int flags) throws XAException {
        inner.end(xid, flags);
    }

    @Override
    public void rollback(Xid xid) throws XAException {
        inner.rollback(xid);
    }

    @Override
    public void forget(Xid xid) throws XAException {
        inner.forget(xid);
    }

    @Override
    public Xid[] recover(int flags) throws XAException {
        return inner.recover(flags);
    }

    @Override
    public boolean isSameRM(XAResource other) throws XAException {
        return inner.isSameRM(other);
    }

    @Override
    public int getTransactionTimeout() throws XAException {
        return inner.getTransactionTimeout();
    }

    @Override
    public boolean setTransactionTimeout(int seconds) throws XAException {
        return inner.setTransactionTimeout(seconds);
    }
}
