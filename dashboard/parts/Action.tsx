import { useId, useRef, useState, type ButtonHTMLAttributes, type ReactNode } from 'react';
import { refreshAll, useCanWrite } from '../api/hooks.js';
import { toast } from './Toasts.js';

interface ActionProps extends ButtonHTMLAttributes<HTMLButtonElement> {
  /** It may give the words to tell the user. */
  perform(): Promise<unknown>;
  /** Asked first, for what cannot be taken back. */
  confirm?: string;
  /** The fields that the user fills in below that question. */
  fields?: ReactNode;
}

/** A button that changes something. A read-only token gets none. */
export function Action({ perform, confirm, fields, children, ...button }: ActionProps): ReactNode {
  const [isBusy, setBusy] = useState(false);
  const dialog = useRef<HTMLDialogElement>(null);
  const question = useId();
  if (!useCanWrite()) return null;

  async function run(): Promise<void> {
    dialog.current?.close();
    if (isBusy) return;
    setBusy(true);
    try {
      const told = await perform();
      if (typeof told === 'string') toast('done', told);
      await refreshAll();
    } catch (error) {
      toast('failed', (error as Error).message);
    } finally {
      setBusy(false);
    }
  }

  return (
    <>
      <button
        type="button"
        {...button}
        aria-busy={isBusy}
        onClick={() => (confirm ? dialog.current!.showModal() : void run())}
      >
        {children}
      </button>
      {confirm && (
        <dialog ref={dialog} aria-labelledby={question}>
          <form
            onSubmit={(event) => {
              event.preventDefault();
              void run();
            }}
          >
            <p id={question}>{confirm}</p>
            {fields}
            <div className="actions">
              <button type="button" onClick={() => dialog.current!.close()}>
                Go back
              </button>
              <button className="primary">{children}</button>
            </div>
          </form>
        </dialog>
      )}
    </>
  );
}
