package dtm.bench;

import javax.transaction.xa.XAResource;
import javax.transaction.xa.Xid;

/** A durable participant that does nothing. */
class Noop implements XAResource {
    final String name;

    Noop(String name) {
        this.name = name;
    }

    @Override
    public boolean isSameRM(XAResource other) {
        return other instanceof Noop noop && noop.name.equals(name);
    }

    @Override
    public void start(Xid xid, int flags) {}

    @Override
    public void end(Xid xid, int flags) {}

    @Override
    public int prepare(Xid xid) {
        return XA_OK;
    }

    @Override
    public void commit(Xid xid, boolean onePhase) {}

    @Override
    public void rollback(Xid xid) {}

    @Override
    public void forget(Xid xid) {}

    @Override
    public Xid[] recover(int flags) {
        return new Xid[0];
    }

    @Override
    public int getTransactionTimeout() {
        return 0;
    }

    @Override
    public boolean setTransactionTimeout(int seconds) {
        return false;
    }
}
