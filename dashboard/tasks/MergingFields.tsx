// The push form's fields for `unique`, `throttle` and `debounce`. A push may have only one of them, so they are a
// choice.
import { useState, type ReactNode } from 'react';
import { Field } from '../parts/Field.js';

const FIELDS: Record<string, [name: string, label: string, hint: string, isOptional?: true][]> = {
  '': [],
  unique: [['unique', 'Unique value', 'One unfinished task for each value.']],
  throttle: [
    ['throttle.key', 'Throttle key', 'The first push with this key wins.'],
    ['throttle.per', 'Per', 'For how long it wins, such as 1m.'],
  ],
  debounce: [
    ['debounce.key', 'Debounce key', 'The last input with this key wins.'],
    ['debounce.wait', 'Wait', 'The pause before it runs, such as 5s.'],
    ['debounce.maxWait', 'Longest wait', 'Optional. It runs after this at the latest.', true],
  ],
};

export function MergingFields(): ReactNode {
  const [option, setOption] = useState('');
  return (
    <>
      <Field label="Duplicates" hint="Whether to merge the push into an earlier task.">
        <select value={option} onChange={({ target }) => setOption(target.value)}>
          <option value="">Allow</option>
          <option value="unique">Unique</option>
          <option value="throttle">Throttle</option>
          <option value="debounce">Debounce</option>
        </select>
      </Field>
      {FIELDS[option]!.map(([name, label, hint, isOptional]) => (
        <Field key={name} label={label} hint={hint}>
          <input name={name} required={!isOptional} autoComplete="off" />
        </Field>
      ))}
    </>
  );
}
