/** A node goes through these phases from top to bottom. `abandon` takes it straight to `closing`. */
export type RunningNodePhase =
  /** The instances have not all been created yet. Items wait in the links. */
  | 'starting'
  /** The node takes items. A source runs its `produce`. */
  | 'working'
  /**
   * Only a node in a cycle gets here. The cycle fell idle, so the node was flushed while its inputs were still open.
   * Another item takes the node back to `working`. If its inputs end first, it is not flushed a second time.
   */
  | 'flushedEarly'
  /** All inputs have ended. The node makes its `flush` calls, and waits until its links have taken all its items. */
  | 'flushing'
  /** The node starts no more calls and emits nothing more. Its instances are being closed. */
  | 'closing'
  /** The instances are closed and the outputs have ended. */
  | 'ended';
