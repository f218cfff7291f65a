import { createRoot } from 'react-dom/client';
import { App } from './app/App.js';
import '@xyflow/react/dist/base.css';
import './styles/base.css';
import './styles/controls.css';
import './styles/views.css';
import './styles/steps.css';
import './styles/graph.css';
import './styles/editor.css';

createRoot(document.getElementById('app')!).render(<App />);
